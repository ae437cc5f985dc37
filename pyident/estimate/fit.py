"""`fit`: from data and a structure, or a family, to a model."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from importlib import import_module
from typing import Any, Literal, cast, get_args

from pyident._support.errors import InputError
from pyident._support.findings import warn
from pyident._support.names import unknown
from pyident.data.dataset import Dataset
from pyident.data.recordings import recordings
from pyident.engine.run import path
from pyident.engine.threads import one_blas_thread
from pyident.estimate.blocks.nonlinear.family import best_of, beyond_chains
from pyident.estimate.blocks.nonlinear.fitting import fit_grown, is_grown
from pyident.estimate.blocks.pem import Request, pem
from pyident.estimate.core.records import Records
from pyident.estimate.diagnostics.data import require_movement
from pyident.estimate.intersample import with_intersample
from pyident.estimate.options import Initial, Loss, Options, Shooting, Solver
from pyident.estimate.result import FitResult
from pyident.estimate.separate import Job, by_output
from pyident.models.block_model import BlockModel
from pyident.models.model import ModelLike
from pyident.models.noise import Noise
from pyident.models.structure import Chain, Structure
from pyident.models.text import FAMILIES, LINEAR_FAMILIES, is_auto, parse_noise, parse_structure

Method = Literal["pem", "moments", "frequency", "rls", "vb", "alvb"]

# Far beyond these a fit takes hours, or more memory than there is.
_MOST_INPUTS, _MOST_PATHS, _MOST_PARAMETERS = 100, 1000, 2000
# The other methods: each a function of that name in its module, from a Request to a FitResult.
_METHODS = {
    "moments": "pyident.estimate.methods.step_test.estimators",
    "frequency": "pyident.estimate.methods.step_test.estimators",
    "rls": "pyident.estimate.methods.shared_denominator.estimators",
    "vb": "pyident.estimate.methods.shared_denominator.estimators",
    "alvb": "pyident.estimate.methods.shared_denominator.estimators",
}


def fit(
    data: Dataset | Sequence[Dataset],
    structure: "str | Structure | Sequence[str | Structure] | None" = None,
    *,
    noise: str | Noise | None = None,
    method: Method = "pem",
    solver: Solver | None = None,
    initial: Initial | None = None,
    loss: Loss = "squared",
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    constraints: Callable[[Any], Any] | None = None,
    start: ModelLike | Mapping[str, float] | None = None,
    max_iterations: int = 300,
    shooting: Shooting = "single",
    starts: int | None = None,
    seed: int = 0,
    compiled: bool | None = None,
    executor: Executor | None = None,
) -> FitResult:
    """Fit a model to one recording, or to several that share its parameters.

    Args:
        data: A recording, or a list of them. It may have several inputs and outputs (MIMO).
        structure: Text such as "poly(3), tf(2,2,1)", blocks, a family such as "hammerstein", or a
            list of structures to choose from. By default that of `start`, or else "auto".
        noise: "auto", "none", "arma(nc,nd)" or "shared(nc)". "auto" chooses a model of drift, jumps
            and noise. It is the default for process models and searches; "none" is for the others.
        method: "pem" (prediction error), "moments", "frequency", "rls", "vb" or "alvb".
        solver: "lm", or "ipopt", which is the default where there are constraints.
        initial: "steady" or "estimate". Process models start steady, and others estimate.
        loss: "squared", or "huber" or "cauchy" against outliers.
        fixed: Values that are not fitted, by any unique ending of a parameter's name.
        bounds: Pairs of a lower and an upper bound, likewise. None is no bound.
        constraints: Relations between parameters, as in `lambda p: [p["b"] ** 2 >= 4 * p["a"]]`.
        start: A model, a result or values by name to begin from. None is needed.
        max_iterations: The most steps of the solver.
        shooting: "single", "multiple", or "auto": multiple where single shooting stalls.
        starts: How many starts in all (multistart), drawn round the one that `fit` finds.
        seed: For those draws.
        compiled: True or False forces machine code or the interpreter. Both give the same fit.
        executor: A `concurrent.futures` executor for a search's candidates and a fit's starts.

    Returns:
        The model, with its scores, uncertainty and warnings.

    Example:
        >>> u = np.repeat([0.0, 1.0, -1.0], 40)
        >>> plant = pyident.BlockModel("fopdt", values={"gain": 2, "tau": 8, "delay": 1.5})
        >>> result = pyident.fit(pyident.Dataset(u, plant.simulate(u)), "fopdt")
        >>> result.model.to_continuous()
        <TransferFunction u -> y: 2 exp(-1.5 s) / (8 s + 1)>
    """
    if method not in get_args(Method):
        raise unknown("method", method, get_args(Method))
    solver = solver or ("ipopt" if constraints else "lm")
    options = Options(
        initial,
        solver,
        loss,
        fixed or {},
        bounds or {},
        constraints,
        max_iterations,
        shooting,
        starts,
        seed,
    )
    start = _start(start)
    if structure is None and isinstance(start, BlockModel):
        structure, noise = start.structure, start.noise if noise is None else noise
    family = _family("auto" if structure is None else structure)
    if family and (method != "pem" or start is not None or options.names_parameters):
        raise InputError(
            "A search chooses the structure, so it takes no other method, no start, and no fixed "
            'values, bounds or constraints. Write the blocks, as in "sopdt" or "tf(2,2,1)".'
        )
    chain = None if family else parse_structure(cast("Structure", structure))
    noise_model = parse_noise(noise)
    if is_auto(noise) or (
        noise is None and method == "pem" and _expects_disturbances(family, chain)
    ):
        options = replace(options, disturbance=True)

    def solve(job: Job) -> FitResult:
        records, wanted = job.records, job.structure
        if not isinstance(wanted, Chain):
            return _chosen(records, wanted, noise_model, job.options, executor)
        request = Request(records, job.options, noise_model, structure=wanted, start=job.start)
        if method == "pem":  # the others first say which structures they take
            _require_few_parameters(request)
        return _estimator(method, wanted)(request, executor)

    def whole(job: Job) -> FitResult:
        separable = method == "pem" and not (chain and is_grown(chain))
        result = by_output(job, noise_model, solve) if separable else solve(job)
        if isinstance(job.structure, Chain):
            return result
        if (asked := family == "nonlinear") or family == "auto":
            result = beyond_chains(result, job.records, noise_model, options, executor, asked)
        return result

    with path(compiled), one_blas_thread():
        wanted = chain or ("auto" if family == "nonlinear" else family)
        job = Job(as_records(data), wanted, options, start)
        result = with_intersample(job, whole, can_refit=method == "pem")
    warn(*result.cautions)
    return result


def _estimator(method: str, structure: Chain) -> Callable[[Request, Executor | None], FitResult]:
    if method != "pem":
        return getattr(import_module(_METHODS[method]), method)
    return fit_grown if is_grown(structure) else pem


def _chosen(
    records: Records,
    family: str | list[Chain],
    noise: Noise | None,
    options: Options,
    executor: Executor | None,
) -> FitResult:
    from pyident.estimate.blocks.selection.search import search

    if isinstance(family, list) and any(map(is_grown, family)):
        return best_of(family, records, noise, replace(options, disturbance=False), executor)
    return search(records, family, noise, options, executor)


def as_records(data: Dataset | Sequence[Dataset]) -> Records:
    given: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not given or not all(isinstance(each, Dataset) for each in given):
        raise InputError(
            "The data must be a pyident.Dataset, or a list of them. Make one with "
            "pyident.Dataset(u, y, dt=...) or pyident.read(file, ...). For a frequency response, "
            "there is pyident.fit_frequency_response."
        )
    inputs, outputs = len(given[0].inputs), len(given[0].outputs)
    if inputs > _MOST_INPUTS or inputs * outputs > _MOST_PATHS:
        raise InputError(
            f"The data has {inputs} inputs and {outputs} outputs, but a fit takes at most "
            f"{_MOST_INPUTS} inputs, and {_MOST_PATHS:,} pairs of an input and an output. Choose "
            "the signals that belong together, with data.select(...) or with -u and -y."
        )
    parts = recordings(given)
    beginnings = {each.start for each in given}
    gaps = len(parts) > len(given)
    records = Records(parts, [gaps and part.start not in beginnings for part in parts])
    if len(records) < 3:
        raise InputError(f"Too few samples: the data has {len(records)}.")
    require_movement(records)
    return records


def _require_few_parameters(request: Request) -> None:
    if (count := len(request.free)) > _MOST_PARAMETERS:
        raise InputError(
            f'"{request.structure}" has {count:,} parameters that must be fitted together, and '
            f"the limit is {_MOST_PARAMETERS:,}. Use fewer signals, or smaller blocks."
        )


def _expects_disturbances(family: Any, chain: Chain | None) -> bool:
    """Process models and searches are for plant data as it comes."""
    if chain is None:
        return family not in LINEAR_FAMILIES
    dynamic = [block for block in chain.blocks() if not block.static]
    return bool(dynamic) and all(block.starts_steady for block in dynamic)


def _family(structure: Any) -> Any:
    """A family's name, a list of structures to compare, or None for one structure."""
    if isinstance(structure, list | tuple):
        if not structure:
            raise InputError("The list of structures is empty.")
        if not any(isinstance(each, str) or hasattr(each, "parts") for each in structure):
            raise InputError(
                "A list holds structures to choose from. Put blocks in series with "
                "Chain(...), or give each choice as text or as a Chain."
            )
        return [parse_structure(each) for each in structure]
    name = structure.strip().lower().replace("_", "-") if isinstance(structure, str) else None
    return name if name in FAMILIES else None


def _start(start: Any) -> BlockModel | dict[str, float] | None:
    start = getattr(start, "model", start)
    if isinstance(start, Mapping):
        return dict(start)
    if start is None or isinstance(start, BlockModel):
        return start
    raise InputError(f"start is a model of blocks, a result or values by name, not {start!r}.")
