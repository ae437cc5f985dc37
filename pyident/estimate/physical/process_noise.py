"""A twin whose states gain noise, calibrated by the likelihood of an extended Kalman filter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.findings import Finding, serious
from pyident._support.names import listed, unknown
from pyident.analysis.scores import Scores, Trace
from pyident.analysis.uncertainty import Uncertainty, uncertainty
from pyident.data.dataset import Dataset, Names, as_names
from pyident.engine.residuals import Residuals, as_predictor
from pyident.engine.run import run
from pyident.engine.step import Step
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.likelihood import Likelihood, with_cost
from pyident.estimate.core.objective import error_sizes
from pyident.estimate.core.optimise import converge, refine
from pyident.estimate.physical.estimable import PlantEstimable
from pyident.estimate.physical.refits import hold_what_has_no_effect
from pyident.estimate.physical.result import Calibration
from pyident.estimate.physical.twin import TwinEstimable
from pyident.models.kalman import foretold, innovations, noisy_filter, smoothed_run
from pyident.models.model import Model
from pyident.models.noise import Filters
from pyident.models.parameters import Parameter
from pyident.plants.calibrated import CalibratedPlant
from pyident.plants.recordings import Recording
from pyident.plants.twin.accuracy import Choice

ProcessNoise = Names | Mapping[str, float | None] | None

_LONGEST_EFFECT = 200  # samples
_FEW_STEPS, _DEARER = 20, 4
_CLIPPED = 3  # equal readings in a row at a record's extreme
_CHEAP = 5000  # operations in a sample
# Errors are slow if they are still this alike so many measurements later.
_ALIKE, _LATER, _FEWEST = 0.5, 3, 30
_MATTERS = 0.2  # a gap between binary and twin, as a share of the free run's errors


@dataclass(frozen=True, eq=False, kw_only=True)
class NoisyTwin(TwinEstimable):
    """After the plant's parameters, p has the variances of the measurements and of the `noisy`
    states, as multiples of the squares of `levels`. A state's is that of the first record's sample.
    Those that are `known` stay at 1. Variances, unlike their logarithms, can reach 0.
    """

    noisy: tuple[str, ...]
    levels: np.ndarray
    known: np.ndarray

    @cached_property
    def layout(self) -> tuple[Sequence[Parameter], Filters]:
        outputs = self.records.first.outputs
        names = [f"noise.y[{n}]" for n in outputs] + [f"noise.x[{n}]" for n in self.noisy]
        least = np.pad(10 * self.resolution, (0, len(self.noisy))) / self.levels
        variances = [
            Parameter(name, 1.0, lower=min(low**2, 1.0), role="constant" if known else "shape")
            for name, low, known in zip(names, least, self.known, strict=True)
        ]
        return [*self.own, *variances], [([], []) for _ in outputs]

    @cached_property
    def is_variance(self) -> np.ndarray:
        return np.isin(np.arange(len(self.parameters)), self.places[0, len(self.own) :])

    @cached_property
    def logarithmic(self) -> np.ndarray:
        return np.array([each.lower > 0 for each in self.parameters]) & ~self.is_variance

    def sizes(self, p: np.ndarray) -> np.ndarray:
        """No variance is of interest in itself, so none counts as barely determined."""
        return np.where(self.is_variance, 1e6 * np.maximum(p, 1), super().sizes(p))

    @property
    def predictor(self) -> Step:
        return self._filter(0, foretold)

    @cached_property
    def loose(self) -> np.ndarray:
        return np.zeros((len(self.records.parts), self.predictor.nx), dtype=bool)

    def recording(self, p: np.ndarray, record: int, slopes: bool) -> tuple[Step, np.ndarray]:
        return self._filter(record, foretold), self.rows(p)[record]

    def residuals(self, p: np.ndarray, noise: np.ndarray) -> Likelihood:
        return Likelihood(
            self.predictor, self.rows(p), p, self.free, [], 1 / noise, places=self.places,
            recording=self.recording,
            filters=[self._filter(record, innovations) for record in range(len(self.places))],
        )  # fmt: skip

    def concluded(self, estimate: Estimate) -> Estimate:
        likelihood = self.residuals(estimate.p, self.spread)
        factor, deviance = likelihood.scoring(likelihood.pack())
        # Weights at which the cost is the count, as it is for least squares that know their noise.
        cost, rms = (deviance / factor.count - 1) / 2, error_sizes(self, self.errors(estimate))
        weighted_by = self.spread * np.exp(cost)
        factor = with_cost(factor, factor.count)
        return replace(
            estimate, cost=cost, factor=factor, noise=weighted_by, weighted_by=weighted_by, rms=rms
        )

    def uncertainty(self, estimate: Estimate) -> Uncertainty:
        """Each innovation and its square count as two residuals, whose colour is allowed for."""
        likelihood, ny = self.residuals(estimate.p, self.spread), len(self.spread)
        theta, errors = likelihood.pack(), []
        for record, rows in enumerate(likelihood.records):
            own = np.concatenate([chunk[:, -1] for chunk, _ in likelihood.scores(theta, record)])
            errors.append(np.where(np.tile(rows[:, -ny:], 2), own.reshape(-1, 2 * ny), np.nan))
        jacobian = likelihood.scoring(theta)[0].jacobian
        found = uncertainty(
            jacobian,
            errors,
            lambda record: (chunk[:, :-1] for chunk, _ in likelihood.scores(theta, record)),
            tolerance=self.rank_tolerance,
        )
        wider = likelihood.widening(theta, jacobian, self.is_variance[self.free], found.std)
        return replace(found, covariance=found.covariance * wider * wider[:, None])

    def scores(self, model: Model, estimate: Estimate) -> Scores:
        traces, p = [], estimate.p
        for record, data in enumerate(self.measured):
            own, (step, rows) = p[self.places[record]], self.recording(p, record, False)
            simulated = run(self.step_of(record), own[: len(self.own)], self.inputs[record])
            traces.append(Trace(data, simulated[-len(data) :], run(step, own, rows)[-len(data) :]))
        return Scores.of(self.records.first.outputs, traces, 0, 1)

    def affordable_starts(self, found: bool) -> int:
        """The filter multiplies the work, but leaves fewer local optima."""
        return super().affordable_starts(found) // (_DEARER if found else 1)

    def _choice(self, values: np.ndarray, misfit: float) -> Choice:
        """Innovations are small beside the outputs' range, so a cheap step is made finer still."""
        found = super()._choice(values, misfit)
        finer = replace(found.scheme, substeps=4 * found.scheme.substeps)
        is_cheap = not finer.implicit and self.problem.size * finer.evaluations <= _CHEAP
        return replace(found, scheme=finer) if is_cheap and not self.problem.d.numel() else found

    def deviations(self, p: np.ndarray) -> tuple[dict[str, float], dict[str, float]]:
        """The standard deviations of the measurements' noise, and of the states' in a sample."""
        outputs, std = self.records.first.outputs, self.levels * np.sqrt(p[self.is_variance])
        measured, states = np.split(std, [len(outputs)])
        return (
            dict(zip(outputs, measured.tolist(), strict=True)),
            dict(zip(self.noisy, states.tolist(), strict=True)),
        )

    def smoothed(self, p: np.ndarray) -> list[Dataset]:
        """For each recording, NAME_hat and NAME_std of each state, given all of its data."""
        names, found = list(self.twin.dae.states), []
        for record, data in enumerate(self.measured):
            numbers = p[self.places[record]] * self._scales(record)
            both = smoothed_run(
                self.step_of(record), self._noisy_places, numbers, self.rows(p)[record], len(names)
            )
            signals = {
                f"{name}_{kind}": values[-len(data) :, at]
                for at, name in enumerate(names)
                for kind, values in zip(("hat", "std"), both, strict=True)
            }
            units = {key: self.plant.units.get(key[:-4], "") for key in signals}
            found.append(
                Dataset(None, signals, data.dt, units=units, start=data.start, date=data.date)
            )
        return found

    def model(self, numbers: Sequence[Parameter], covariance: np.ndarray | None) -> CalibratedPlant:
        kept = np.flatnonzero(~self.is_variance).tolist()
        covariance = None if covariance is None else covariance[np.ix_(kept, kept)]
        model = self.without_noise.model([numbers[at] for at in kept], covariance)
        return model.with_noise_levels(*self.deviations(np.array([e.value for e in numbers])))

    @cached_property
    def without_noise(self) -> TwinEstimable:
        return TwinEstimable(**_fields(self))

    @property
    def _noisy_places(self) -> list[int]:
        return list(map(list(self.twin.dae.states).index, self.noisy))

    def _scales(self, record: int) -> np.ndarray:
        """From one record's p to the filter's. A state's variance grows with the sample time."""
        longer = self.records.parts[record].dt / self.records.first.dt
        factors = np.where(np.arange(len(self.levels)) < len(self.spread), 1.0, longer)
        return np.concatenate([np.ones(len(self.own)), self.levels**2 * factors])

    def _filter(self, record: int, shown: Any) -> Step:
        step, scales = self.step_of(record), self._scales(record)
        if (key := (NoisyTwin, shown, self.noisy, scales.tobytes())) not in step.derived:
            made = noisy_filter(step, self._noisy_places, self.values(self.defaults)[0], shown)
            x, u, p, received = made.symbols()
            x_next, y, sent = made.function(x, u, p * scales, received)
            x_start, fill = made.start(u, p * scales)
            step.derived[key] = Step.of(
                x, u, p, x_next=x_next, y=y, x_start=x_start,
                received=received, sent=sent, fill=fill, lags=made.lags(p),
            )  # fmt: skip
        return step.derived[key]


def with_process_noise(estimable: PlantEstimable, asked: ProcessNoise, no_twin: str) -> NoisyTwin:
    """The same problem with noise on these states, whose levels are known or roughly guessed."""
    options = estimable.options
    if not isinstance(estimable, TwinEstimable):
        raise InputError(f"process_noise needs a twin. {no_twin}")
    clashes = {
        f'noise="{estimable.noise}"': estimable.noise,
        'noise="auto"': options.disturbance,
        f'loss="{options.loss}"': options.loss != "squared",
        'shooting="multiple"': options.shooting == "multiple",
    }
    for option in [option for option, is_given in clashes.items() if is_given]:
        raise InputError(f"process_noise cannot be used with {option}; leave one out.")
    if not isinstance(asked, str | Sequence | Mapping):
        raise InputError(f"process_noise must name states, as in a list, not be {asked!r}.")
    given = dict(asked) if isinstance(asked, Mapping) else dict.fromkeys(as_names(asked))
    states = list(estimable.twin.dae.states)
    for name in given:
        if name not in states:
            raise unknown("state", name, states, estimable.plant.name)
    stated = [options.noise_std.get(name) for name in estimable.records.first.outputs]
    stated += [
        require.positive_or_none(f"The process noise of {name}", std) for name, std in given.items()
    ]
    known = np.array(stated, dtype=float)
    guessed = _guessed_levels(estimable.adapted(estimable.defaults, np.inf), list(given))
    records = replace(estimable.records, parts=list(map(_unclipped, estimable.trials.records)))
    options = replace(options, shooting="single", noise_std={})
    same = _fields(replace(estimable, records=records, options=options))
    levels = np.where(np.isnan(known), guessed, known)
    return NoisyTwin(**same, noisy=tuple(given), levels=levels, known=~np.isnan(known))


def _unclipped(part: Recording) -> Recording:
    """Without the readings of a sensor at its end. They have no noise, and the likelihood would
    grow without limit as the sensor's noise is taken to 0."""
    y = part.y_matrix.copy()
    for own in (each for each in y.T if np.isfinite(each).any()):
        ends = (own == np.nanmax(own), own == np.nanmin(own))
        clipped = np.any(
            [e for e in ends if np.convolve(e, np.ones(_CLIPPED)).max() == _CLIPPED], 0
        )
        own[clipped & (2 * np.sum(clipped) < np.isfinite(own).sum())] = np.nan
    return Recording.of(part.replace(y=y), part.known, part.model_time, part.number)


def _fields(estimable: TwinEstimable) -> dict[str, Any]:
    return {each.name: getattr(estimable, each.name) for each in fields(TwinEstimable)}


def _guessed_levels(twin: TwinEstimable, noisy: list[str]) -> np.ndarray:
    """The outputs' own roughness, and for each state the change that moves them by as much."""
    y = np.vstack([each.y_matrix for each in twin.records.parts])
    rough = [np.std(np.diff(each[np.isfinite(each)], prepend=np.nan)[1:]) for each in y.T]
    noise = np.fmax(np.array(rough) / 2, 1e-3 * twin.spread)
    rows = twin.rows(twin.defaults)[0][:_LONGEST_EFFECT].copy()
    rows[:, -len(noise) :] = 1.0
    places = list(map(list(twin.twin.dae.states).index, noisy))
    p = twin.values(twin.defaults)[0]
    effects = Residuals(as_predictor(twin.step), [rows], p, [], places, 1 / noise)
    slopes = np.concatenate([chunk[:, :-1].copy() for chunk in effects.rows(effects.pack(), 0)])
    sizes = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)).max(axis=0)
    if idle := [name for name, size in zip(noisy, sizes, strict=True) if not size]:
        raise InputError(
            f"{listed(idle)} moves no measured output, so its noise cannot be estimated. Leave it "
            "out of process_noise."
        )
    return np.concatenate([noise, 1 / sizes])


def start_from_the_free_run(estimator: Estimator[PlantEstimable]) -> None:
    """From poor values, large noise can stand in for the dynamics. A free run cannot do that."""
    noisy = estimator.estimable
    assert isinstance(noisy, NoisyTwin)
    if noisy.options.starts is not None or noisy.options.constraints:
        return
    plain = noisy.without_noise
    found = refine(plain, Estimate(plain.defaults), _FEW_STEPS)
    if np.isfinite(found.cost):
        start = Estimate(noisy.carried(plain, found.p))
        estimator.offer("the free run's optimum", converge(noisy, start, estimator.monitor))


def compare_with_the_binary(estimator: Estimator[PlantEstimable]) -> None:
    """Only the twin has a filter, so the binary can do no more than confirm its free run."""
    twin, p = estimator.estimable, estimator.best.p
    if twin.plant.runs_by == "twin" or not (own := twin.simulate(p)):
        return
    y = np.vstack([each.y_matrix for each in twin.records.parts])
    binary = np.vstack(twin.trials.simulate(twin.values(p)) or [np.full(y.shape, np.inf)])
    gap = np.sqrt(np.mean((binary - np.vstack(own)) ** 2, axis=0))
    errors = np.sqrt(np.nanmean((y - np.vstack(own)) ** 2, axis=0))
    estimator.estimable = replace(twin, gap=gap if np.isfinite(gap).all() else None)
    for at in np.flatnonzero(gap > np.maximum(_MATTERS * errors, 5 * twin.accuracy))[:1]:
        name = twin.records.first.outputs[at]
        text = (
            f"At the optimum the binary differs from the twin by {gap[at]:.2g} (RMS) in {name}. "
            "This result is the twin's, and either may be at fault."
        )
        estimator.findings.append(Finding("twin-differs", text, name))


FILTER_REFITS = (start_from_the_free_run, hold_what_has_no_effect, compare_with_the_binary)


def with_filter(result: Calibration, estimator: Estimator[PlantEstimable]) -> Calibration:
    """The result with the filter's figures. White innovations excuse a poor free run."""
    noisy, p = estimator.estimable, estimator.best.p
    if not isinstance(noisy, NoisyTwin):
        return result
    (noise, process_noise), white = noisy.deviations(p), result.scores.whiteness
    found = [
        each
        for each in result.warnings
        if not (each.code == "poor-fit" and white[each.subject].passed)
        and not each.subject.startswith("noise.")
        and each.code != "ignored-disturbance"
    ]
    if quiet := [name for name, std in process_noise.items() if not std]:
        text = f"The data shows no process noise in {listed(quiet)}."
        found.append(Finding("no-process-noise", text, quiet[0], "note"))
    return replace(
        result, model=result.model.with_cautions(serious(found)), warnings=found, noise=noise,
        process_noise=process_noise, smoothed=noisy.smoothed(p),
        start={name: result.start[name] for name in result.parameters},
    )  # fmt: skip


def suggest_process_noise(estimator: Estimator[PlantEstimable]) -> None:
    """Slow errors of a free run come from a disturbance, which bends the parameters to fit it."""
    twin, best = estimator.estimable, estimator.best
    if (
        not isinstance(twin, TwinEstimable)
        or twin.noise
        or twin.options.disturbance
        or not twin.twin.dae.states
    ):
        return
    errors = np.concatenate(twin.errors(best)).T
    for name, own, exact in zip(twin.records.first.outputs, errors, twin.accuracy, strict=True):
        own = own[np.isfinite(own)]
        is_large = len(own) >= _FEWEST and np.mean(own**2) > exact**2
        if is_large and own[_LATER:] @ own[:-_LATER] > _ALIKE * (own @ own):
            text = (
                f"The free run leaves slow errors in {name}, as disturbances that are not measured "
                "do. They can move the estimates by many standard deviations. Try process_noise "
                f"(--process-noise) on some of the states: {listed(twin.twin.dae.states)}."
            )
            estimator.findings.append(Finding("slow-errors", text, name))
            return
