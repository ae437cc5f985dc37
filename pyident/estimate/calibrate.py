"""`pyident.calibrate`."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.findings import Finding, warn
from pyident._support.names import listed, unknown
from pyident.data.dataset import Dataset, Names
from pyident.estimate.core.disturbance import with_disturbance
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.monitor import watched
from pyident.estimate.core.records import Records
from pyident.estimate.options import Loss, Options, Shooting, Solver
from pyident.estimate.physical import process_noise as filtering
from pyident.estimate.physical import request
from pyident.estimate.physical.estimable import PlantEstimable
from pyident.estimate.physical.refits import REFITS
from pyident.estimate.physical.request import Free
from pyident.estimate.physical.result import Calibration, calibration_of
from pyident.estimate.physical.twin import TwinEstimable, check_serves
from pyident.modelica.refusal import NoTwin
from pyident.models.noise import Noise, Shared
from pyident.models.parameters import Parameter
from pyident.models.text import is_auto, parse_noise
from pyident.plants.plant import Plant
from pyident.plants.trials import Trials, own_value, size_floor


def calibrate(
    plant: Plant | PathLike,
    data: Dataset | Sequence[Dataset],
    free: Free = (),
    *,
    ports: Mapping[str, str] | None = None,
    initial: Literal["plant", "estimate"] = "plant",
    per_recording: Names | Mapping[str, Sequence[float | str] | None] = (),
    start_time: float | Sequence[float] | None = None,
    noise: str | Noise | Mapping[str, float] | None = None,
    noise_std: Mapping[str, float] | None = None,
    process_noise: filtering.ProcessNoise = None,
    loss: Loss = "squared",
    settle: float = 0.0,
    constraints: Callable[[Any], Any] | None = None,
    solver: Solver | None = None,
    starts: int | None = None,
    shooting: Shooting = "auto",
    derivatives: Literal["auto", "exact", "differences"] = "auto",
    max_iterations: int = 300,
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
            A mapping gives a list of known values for each, or None for a free one.
        start_time: the model's time at the first sample, or at that of each recording. By default
            it is the log's own time. A dated log needs it, if the model reads the clock.
        noise: "auto", or a noise model such as "arma(1,1)". A mapping counts as `noise_std`.
        noise_std: outputs' standard deviations, where known. The others are estimated.
        process_noise: states that unmeasured disturbances move. The likelihood is then that of a
            Kalman filter. A mapping gives each one's known standard deviation in a sample, or None.
        loss: "squared", or "huber" or "cauchy" against outliers.
        settle: seconds for which the plant first holds each recording's first input.
        constraints: from the parameters by name to relations, as `lambda p: [p["a"] <= p["b"]]`.
        solver: "lm", or "ipopt", which constraints need and get.
        starts: how many starts in all. By default more follow only if the first leaves more
            than noise.
        shooting: "single", "multiple", or "auto": multiple where single shooting stalls.
        derivatives: "exact" from the twin, "differences" of whole runs, or "auto": exact ones
            where there is a twin, unless the model is large and stiff.
        max_iterations: the solver's limit.
        executor: a `concurrent.futures` executor for the starts, or for the runs.
        seed: for the other starts.

    Returns:
        The estimates, with the plant and the model that have them.

    Example:
        >>> def lag(t, x, u, p):
        ...     return {"y": (u["u"] - x["y"]) / p["tau"]}, x
        >>> plant = pyident.Plant.from_equations(lag, {"y": 0.0}, {"u": 0.0}, {"tau": 1.0})
        >>> data = pyident.Dataset(np.ones(20), 1 - np.exp(-np.arange(20) / 4))
        >>> round(pyident.calibrate(plant, data, "tau").parameters["tau"].value, 2)
        4.0
    """
    plant = plant if isinstance(plant, Plant) else Plant(plant)
    if initial not in ("plant", "estimate"):
        raise unknown("initial", initial, ("plant", "estimate"))
    if derivatives not in ("auto", "exact", "differences"):
        raise unknown("derivatives", derivatives, ("auto", "exact", "differences"))
    if isinstance(noise, Mapping):
        noise_std = {**noise, **(noise_std or {})}
        noise = None
    chooses = is_auto(noise)
    if isinstance(noise := parse_noise(noise), Shared):
        raise InputError(f'noise="{noise}" is for tf blocks. A plant takes "arma(nc,nd)".')
    each_own, known = request.split_per_recording(per_recording)
    records, clock = request.matched_records(plant, data, ports or {}, known, start_time, settle)
    if noise is not None and np.ptp([each.dt for each in records]) > 1e-6 * records[0].dt:
        raise InputError(f'noise="{noise}" holds for one sample time, but the recordings differ.')
    outputs = records[0].outputs
    options = Options(
        solver=solver or ("ipopt" if constraints else "lm"), loss=loss, constraints=constraints,
        max_iterations=max_iterations, shooting=shooting, starts=starts, seed=seed,
        noise_std=request.known_noise(noise_std, outputs), disturbance=chooses,
    )  # fmt: skip

    twin, no_twin = None, 'derivatives="differences" was asked for.'
    try:
        twin = plant.twin()
    except NoTwin as refusal:
        no_twin = str(refusal)
    known = records[0].known
    bounds, states = request.free_parameters(plant, twin, outputs, free, initial, each_own, known)
    local = [name for name in bounds if name in states or name in each_own]
    stuck = twin.dae.started_without([*local, *known]) if twin and initial == "estimate" else []
    request.check_count(records, len(bounds) + len(local) * (len(records) - 1))
    try:
        if twin is not None:
            check_serves(twin, records, list(bounds))
    except InputError as refusal:
        twin, no_twin = None, f"The twin of {plant.name} cannot serve here: {refusal}"
    twin = None if derivatives == "differences" else twin
    if twin is None and (derivatives == "exact" or shooting == "multiple"):
        asked = 'shooting="multiple"' if shooting == "multiple" else 'derivatives="exact"'
        raise InputError(f"{asked} needs a twin. {no_twin}")

    runs = [each.after_settling(settle) for each in records]
    names, (lower, upper) = list(bounds), np.array(list(bounds.values())).T
    trials = Trials(
        plant, runs, names, lower, upper, size_floor(plant, names, lower, upper), executor
    )
    unknowns = [
        Parameter(n, own_value(plant, n), lower=low, upper=high, unit=plant.variables[n].unit)
        for n, (low, high) in bounds.items()
    ]
    problem: dict[str, Any] = {
        "records": Records(runs, [False] * len(runs)), "options": options, "noise": noise,
        "local": tuple(local), "plant": plant, "unknowns": unknowns, "recordings": records,
        "settle": settle, "trials": trials, "clock": clock, "initial_states": tuple(states),
    }  # fmt: skip
    estimable = TwinEstimable(**problem, twin=twin) if twin else PlantEstimable(**problem)
    has_choice = derivatives == "auto" and shooting != "multiple" and plant.runs_by != "twin"
    refits = (*REFITS, with_disturbance, filtering.suggest_process_noise)
    if process_noise:
        estimable = filtering.with_process_noise(estimable, process_noise, no_twin)
    elif isinstance(estimable, TwinEstimable) and has_choice and estimable.loses_to_binary():
        estimable = PlantEstimable(**problem, spares_twin=True)
    estimator = Estimator[PlantEstimable](estimable, executor)
    # Other tools' FMUs never have a twin, which is no news.
    if twin is None and plant.archive.manifest and derivatives == "auto":
        text = f"{no_twin} So it is calibrated by differences of whole runs."
        estimator.findings.append(Finding("by-differences", text, severity="note"))
    if stuck:
        text = (
            f"The initial value of {listed(stuck)} is not estimated, since no parameter of "
            f"{plant.name} sets only the start of it. Declare one, as in x(start=x0, fixed=true)."
        )
        estimator.findings.append(Finding("initial-state", text, stuck[0]))

    try:
        with watched():
            estimator.run(refits=filtering.FILTER_REFITS if process_noise else refits)
    except KeyboardInterrupt:
        if not estimator.salvage():
            raise
    result = filtering.with_filter(calibration_of(estimator), estimator)
    trials.executor = None  # which the caller may now close
    warn(*result.cautions)
    return result
