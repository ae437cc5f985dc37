"""A fit to measured frequency-response data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding, labelled, serious, warn
from pyident._support.names import listed
from pyident.analysis.frequency import FrequencyResponse, frequency_response
from pyident.analysis.uncertainty import uncertainty
from pyident.data.dataset import AxesLike, Dataset, sample_time
from pyident.engine.lm import levenberg_marquardt
from pyident.engine.problem import Factor, LeastSquares, Solution
from pyident.engine.system import Port
from pyident.estimate.blocks.pem import Request
from pyident.estimate.core.optimise import refine
from pyident.estimate.core.records import Records
from pyident.estimate.options import Options
from pyident.estimate.result import model_at
from pyident.models.block_model import BlockModel
from pyident.models.model import Model
from pyident.models.parameters import Parameters
from pyident.models.structure import Chain, Structure
from pyident.models.text import parse_structure

_LONGEST_RECORD = 2**14
_LEVELS = ("operating_point", "balance")
_STEP = 1e-6  # of a central difference, as a share of the parameter
_POOR = 0.5  # a typical error, as a share of the response, that makes a model useless


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyFit:
    """What `fit_frequency_response` returns. Whatever takes a model takes it too.

    Attributes:
        model: The sampled model, in deviations from the point at which the data was measured.
        response: The data.
        error: The RMS of the errors, each as a share of the response, weighted as in the fit.
        converged: Whether the solver reached an optimum.
        warnings: Its findings.
    """

    model: Model
    response: FrequencyResponse
    error: float
    converged: bool
    warnings: list[Finding]

    @property
    def parameters(self) -> Parameters:
        """The model's, with their standard deviations."""
        return self.model.parameters

    def plot(self, *, ax: "AxesLike | None" = None) -> AxesLike:
        """Draw the model's Bode plot, with the data behind it.

        Args:
            ax: One matplotlib Axes for the magnitude alone, or one for each panel.

        Returns:
            The axes.
        """
        w = self.response.frequencies
        w = np.geomspace(w.min(), w.max(), 300)
        if self.response.dt:
            return frequency_response(self.model, frequencies=w).plot(ax=ax, data=self.response)
        input, outputs = self.response.input, self.response.outputs
        own = FrequencyResponse.of(w, _values(self.model, w, None), input=input, outputs=outputs)
        return replace(own, measured=False).plot(ax=ax, data=self.response)

    def _repr_html_(self) -> str:
        from pyident.report.notebook import model_form

        facts = {"Error (% of the response)": 100 * self.error}
        return model_form(self.model, facts, self.warnings).html()

    def __repr__(self) -> str:
        headline = f"<FrequencyFit {self.model.structure}: error {self.error:.2%}>"
        return "\n".join([headline, *map(labelled, serious(self.warnings))])


def fit_frequency_response(
    response: FrequencyResponse,
    structure: "str | Structure",
    *,
    dt: float | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
) -> FrequencyFit:
    """Fit a linear model to frequency-response data, such as that of a sine sweep.

    It needs no first guess. Each point counts by its `std`, or else by its relative error.

    Args:
        response: From `FrequencyResponse.of`, or from `frequency_response(data)`.
        structure: Linear blocks, such as "sopdt", "tf(2,2,1)" or "ss(4)".
        dt: The model's sample time. By default the response's own, or else one that is short for
            its highest frequency.
        fixed: Values by name, as for `fit`.
        bounds: Pairs of lower and upper bounds by name, as for `fit`.

    Example:
        >>> w = np.geomspace(0.02, 2, 15)
        >>> measured = pyident.FrequencyResponse.of(w, 2 * np.exp(-1.5j * w) / (8j * w + 1))
        >>> pyident.fit_frequency_response(measured, "fopdt").model.to_continuous()
        <TransferFunction u -> y: 2 exp(-1.5 s) / (8 s + 1)>
    """
    if not isinstance(response, FrequencyResponse):
        raise InputError(
            f"The data must be a FrequencyResponse, not {type(response).__name__}; make one with "
            "pyident.FrequencyResponse.of(frequencies, values)."
        )
    chain, w = parse_structure(structure), response.frequencies
    if curves := [str(block) for block in chain.blocks() if not block.linear]:
        raise InputError(f"A frequency response cannot show a nonlinearity: {listed(curves)}.")
    dt = sample_time(dt or response.dt or float(f"{1 / w.max():.1g}"))
    if (response.dt and dt != response.dt) or dt * w.max() > np.pi * (1 + 1e-9):
        wanted = f"{response.dt:g} s, the data's" if response.dt else f"below {np.pi / w.max():g} s"
        raise InputError(f"For this response, dt must be {wanted}.")
    values = response.values.reshape(len(w), -1)
    sizes = np.abs(values) if response.std is None else response.std.reshape(values.shape)
    if not sizes.all():
        raise InputError(f"The response or its std is 0 at {w[~sizes.all(axis=1)][0]:g} rad/s.")
    options = Options(initial="estimate", fixed=fixed or {}, bounds=bounds or {})
    problems = (
        _Problem(_guess(response, chain, dt, options, tilt), w, values, sizes, response.dt)
        for tilt in (0.0, 1.0)
    )
    problem, found = min(((each, each.solve()) for each in problems), key=lambda e: e[1].cost)
    model = problem.model_with_covariance(found)
    error = float(np.sqrt(found.cost / np.sum(np.abs(values / sizes) ** 2)))
    findings = _findings(model, found, error)
    warn(*serious(findings))
    return FrequencyFit(
        model.with_cautions(serious(findings)), response, error, found.converged, findings
    )


def _values(model: Model, w: np.ndarray, dt: float | None) -> np.ndarray:
    """Data without a sample time is of the plant itself, and so lacks the lag of a hold."""
    linear = model._linearised(None)
    if dt:
        return linear.response(w)[:, :, 0]
    poles, modes = np.linalg.eig(linear.a.astype(complex))
    plain = np.all(linear.lags == 1) and np.all((poles.real > 1e-6) & (np.abs(poles - 1) > 1e-9))
    if plain and len(poles) and np.linalg.cond(modes) < 1e7:  # mode by mode is far quicker
        rates = np.log(poles) / model.dt
        drives = np.linalg.solve(modes, linear.b)[:, 0] * rates / (poles - 1)
        return drives / (1j * w[:, None] - rates) @ (linear.c @ modes).T + linear.d.T
    return np.column_stack([model.to_continuous(output=name)(1j * w) for name in model.outputs])


def _guess(
    response: FrequencyResponse, chain: Chain, dt: float, options: Options, tilt: float
) -> BlockModel:
    """A fit to the sum of sines that the response foretells. `tilt` favours its weak parts."""
    w, values = response.frequencies, response.values.reshape(len(response.frequencies), -1)
    count = int(np.clip(8 * np.pi / (dt * w.min()), 256, _LONGEST_RECORD)) // 2 * 2
    lines = np.rint(w * dt * count / (2 * np.pi)).astype(int)
    kept, size = (lines > 0) & (lines < count // 2), np.abs(values).max(axis=1)
    strength = size**-tilt
    if response.std is not None:
        strength /= 1 + 5 * response.std.reshape(values.shape).max(axis=1) / size
    u = strength * np.exp(2j * np.pi * np.random.default_rng(0).random(len(w)))
    y = values * (u * np.exp(-0.5j * w * dt * (not response.dt)))[:, None]
    spectra = np.zeros((count // 2 + 1, 1 + y.shape[1]), dtype=complex)
    spectra[lines[kept]] = np.column_stack([u, y])[kept]
    signals = np.fft.irfft(spectra, axis=0) * count / strength.max()
    data = Dataset(
        signals[:, 0], signals[:, 1:], dt, inputs=response.input, outputs=response.outputs
    )
    request = Request(Records([data], [False]), options, structure=chain)
    model = model_at(request, refine(request, request.guess(None), 30).p)
    assert isinstance(model, BlockModel)
    return model


class _Problem:
    """Over the parameters that shape the response. The others, such as offsets, are set to 0."""

    def __init__(
        self,
        guess: BlockModel,
        w: np.ndarray,
        values: np.ndarray,
        sizes: np.ndarray,
        dt: float | None,
    ) -> None:
        self._errors: Callable[[Model], np.ndarray] = lambda model: (
            (_values(model, w, dt) - values) / sizes
        ).view(float)
        self.network = guess.network
        self.numbers = [
            replace(each, value=0.0, fixed=True, std=0.0)
            if each.role == "level" or each.name.partition("[")[0].endswith(_LEVELS)
            else each
            for each in guess._numbers
        ]
        self.free = [i for i, e in enumerate(self.numbers) if not e.fixed and e.role != "constant"]
        self.start, self.lower, self.upper = (
            np.array([getattr(self.numbers[i], key) for i in self.free])
            for key in ("value", "lower", "upper")
        )
        self.count = self._errors(guess).size  # which fails if no continuous form exists
        if self.count <= len(self.free):
            raise InputError(f"{len(w)} frequencies are too few for {len(self.free)} parameters.")

    def model(
        self, theta: np.ndarray, std: np.ndarray | None = None, covariance: np.ndarray | None = None
    ) -> BlockModel:
        numbers = list(self.numbers)
        for at, i in enumerate(self.free):
            deviation = np.nan if std is None else float(std[at])
            numbers[i] = replace(numbers[i], value=float(theta[at]), std=deviation)
        ports = [Port(name) for name in self.network.inputs + self.network.outputs]
        return BlockModel.assemble(self.network, numbers, ports[:1], ports[1:], covariance)

    def solve(self) -> Solution:
        floor = self.count * 1e-20
        return levenberg_marquardt(
            LeastSquares(self._linearise, self.start, self.lower, self.upper, floor=floor)
        )

    def model_with_covariance(self, found: Solution) -> BlockModel:
        # Neighbouring frequencies have like errors, which counts as the colour of noise does.
        jacobian, errors = found.factor.jacobian, self._errors(self.model(found.theta))
        known = uncertainty(jacobian, [errors], lambda _: [jacobian], tolerance=1e-9)
        whole = np.zeros((len(self.numbers),) * 2)
        whole[np.ix_(self.free, self.free)] = known.covariance
        kept = [i for i, each in enumerate(self.numbers) if each.role != "constant"]
        return self.model(found.theta, known.std, whole[np.ix_(kept, kept)])

    def _linearise(self, theta: np.ndarray, precise: bool) -> Factor:
        def errors(point: np.ndarray) -> np.ndarray:
            return self._errors(self.model(point)).ravel()

        # The response is linear in a gain, so a long step is exact, and keeps more digits.
        shares = np.array([_STEP * 1e3 ** (self.numbers[i].role == "gain") for i in self.free])
        sizes, columns = np.maximum(np.abs(theta), 1e-2 * np.abs(self.start) + 1e-4), []
        try:
            for step in np.diag(shares * sizes):
                up, down = (
                    np.minimum(theta + step, self.upper),
                    np.maximum(theta - step, self.lower),
                )
                columns.append((errors(up) - errors(down)) / np.sum(up - down))
            return Factor(np.column_stack([*columns, errors(theta)]), self.count)
        except (InputError, np.linalg.LinAlgError):
            return Factor.failed(len(theta))


def _findings(model: BlockModel, found: Solution, error: float) -> list[Finding]:
    findings = []
    if not found.converged:
        text = f"The fit did not converge: {found.message}."
        findings.append(Finding("not-converged", text, severity="serious"))
    if not error < _POOR:
        text = f"The model misses the response by {error:.0%}. Try other orders, or a dead time."
        findings.append(Finding("poor-fit", text, severity="serious"))
    if lost := [name for name, each in model.parameters.short().items() if np.isinf(each.std)]:
        text = (
            f"The data does not determine {listed(lost)}: they can move without changing the fit."
        )
        findings += [Finding("not-determined", text, lost[0])] * ("ss(" not in str(model.structure))
    if (np.abs(model.poles()) > 1).any():
        text = "The model is unstable. If the plant is not, try fewer poles, or a dead time."
        findings.append(Finding("unstable-model", text))
    return findings
