"""`pyident.calibrate`."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.names import listed
from pyident.data.dataset import Dataset, Names
from pyident.estimate.physical import request
from pyident.estimate.physical.job import Job
from pyident.estimate.physical.objective import Objective
from pyident.estimate.physical.result import Calibration, result_of
from pyident.estimate.physical.routes import RunRoute, TwinRoute
from pyident.estimate.physical.search import Search
from pyident.estimate.physical.unknowns import Free, Unknowns
from pyident.modelica.refusal import NoTwin
from pyident.models.arguments import whole_number
from pyident.plants.plant import Plant
from pyident.plants.trials import Trials, size_floor
from pyident.plants.twin.hooks import twin_of


def calibrate(
    plant: Plant | PathLike,
    data: Dataset | Sequence[Dataset],
    free: Free = (),
    *,
    ports: Mapping[str, str] | None = None,
    initial: str = "plant",
    per_recording: Names = (),
    noise: Mapping[str, float] | None = None,
    settle: float = 0.0,
    constraints: Callable[[Any], Any] | None = None,
    solver: str | None = None,
    starts: int | None = None,
    shooting: str = "auto",
    derivatives: str = "auto",
    executor: Executor | None = None,
    seed: int = 0,
) -> Calibration:
    """Estimate a plant's parameters, so that its free run follows the measured outputs.

    The search begins at the plant's own values. Ctrl-C ends it with the best result so far.

    Args:
        plant: a Plant, or whatever `Plant` takes.
        data: one recording or several. Signals are matched to the plant's variables by name.
        free: each parameter's (low, high), where None is no bound; or just the names.
        ports: for a signal with another name, the plant's variable and that name.
        initial: "estimate" also frees every parameter that sets the initial state.
        per_recording: free parameters with a value for each recording. Initial states always are.
        noise: outputs' standard deviations, where known. The others are estimated.
        settle: seconds for which the plant first holds each recording's first input.
        constraints: from the parameters by name to relations, as `lambda p: [p["a"] <= p["b"]]`.
        solver: "lm", or "ipopt", which constraints need and get.
        starts: how many starts in all. By default more follow only if the first leaves more
            than noise.
        shooting: "single", "multiple", or "auto": multiple where single shooting stalls.
        derivatives: "exact" from the twin, "differences" of whole runs, or "auto": exact ones
            where there is a twin, unless the model is large and stiff.
        executor: a `concurrent.futures` executor for the starts, or for the runs.
        seed: for the other starts.
    """
    plant = plant if isinstance(plant, Plant) else Plant(plant)
    request.choice("initial", initial, ("plant", "estimate"))
    request.choice("shooting", shooting, ("auto", "single", "multiple"))
    request.choice("derivatives", derivatives, ("auto", "exact", "differences"))
    solver = request.choice("solver", solver or ("ipopt" if constraints else "lm"), ("lm", "ipopt"))
    if constraints is not None and not (callable(constraints) and solver == "ipopt"):
        raise InputError(
            'constraints must be a function such as lambda p: [p["a"] <= p["b"]], and need '
            'solver="ipopt".'
        )
    starts = None if starts is None else whole_number("starts", starts, 1)
    records = request.matched_records(plant, data, ports or {}, settle)
    inputs, outputs = records[0].inputs, records[0].outputs

    twin, no_twin = None, 'derivatives="differences" was asked for.'
    try:
        twin = twin_of(plant)
    except NoTwin as refusal:
        no_twin = str(refusal)
    bounds, local = request.free_parameters(plant, twin, outputs, free, initial, per_recording)
    stuck = twin.dae.started_without(local) if twin and initial == "estimate" else []
    unknowns = Unknowns.of(plant, bounds, local, len(records))
    request.check_count(records, len(unknowns.source))
    try:
        if twin is not None:
            twin.problem(inputs, outputs, unknowns.names)
    except InputError as refusal:
        twin, no_twin = None, f"The twin of {plant.name} cannot serve here: {refusal}"
    twin = None if derivatives == "differences" else twin
    if twin is None and (derivatives == "exact" or shooting == "multiple"):
        raise InputError(f"Exact derivatives and multiple shooting need a twin. {no_twin}")

    runs = [request.after_settling(each, settle) for each in records] if settle else records
    names, lower, upper = unknowns.names, unknowns.lower, unknowns.upper
    trials = Trials(
        plant, runs, names, lower, upper, size_floor(plant, names, lower, upper), executor
    )
    by_twin = None if twin is None else TwinRoute(twin, runs, names, plant.runs_by == "cs")
    has_choice = derivatives == "auto" and shooting != "multiple" and plant.runs_by != "twin"
    spares_twin = by_twin is not None and has_choice and by_twin.loses_to_binary(unknowns.own)
    route = RunRoute(trials) if by_twin is None or spares_twin else by_twin
    known: np.ndarray = request.known_noise(noise, outputs)
    objective = Objective(route, unknowns, known, constraints, solver)
    search = Search(objective, starts, shooting, whole_number("seed", seed, 0), executor)
    job = Job(plant, trials, search, spares_twin)
    # Other tools' FMUs never have a twin, which is no news.
    if twin is None and plant.archive.manifest and derivatives == "auto":
        job.notes.append(f"{no_twin} So it is calibrated by differences of whole runs.")
    if stuck:
        job.notes.append(
            f"The initial value of {listed(stuck)} is not estimated, since no parameter of "
            f"{plant.name} sets only the start of it. Declare one, as in x(start=x0, fixed=true)."
        )
    return result_of(job, job.run(), records, settle)
