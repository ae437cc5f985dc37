"""The methods "moments" and "frequency" of `fit`."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident.analysis.uncertainty import Uncertainty
from pyident.data.dataset import Dataset
from pyident.estimate.blocks.checks import unsettled
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.pem import Request
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.estimator import Estimator
from pyident.estimate.core.objective import uncertainty_of
from pyident.estimate.core.optimise import multistart, refine
from pyident.estimate.core.records import Records
from pyident.estimate.methods.step_test.frequency import INSTEAD, frequency_estimates
from pyident.estimate.methods.step_test.moments import Process, moment_estimate, starts
from pyident.estimate.methods.step_test.response import StepResponse, find_step
from pyident.estimate.result import FitResult, build_result
from pyident.models.blocks.process import FirstOrder, SecondOrder

# By how many noise variances a start at zero may fit worse than one found in the record.
_ALLOWANCE = 25.0
# The frequency fit's RMS distance from the best fit, as a share of the step.
_ROUGH, _WRONG = 0.002, 0.02
_NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class _Trial:
    """One reading of the record, with the problem that it poses."""

    step: StepResponse
    estimable: BlockEstimable

    @classmethod
    def of(cls, request: Request, step: StepResponse) -> "_Trial":
        """A model starts steady at its first input, so an unobserved row of rest goes first."""
        data = request.records.first
        u, y = np.r_[step.u_before, data.u], np.r_[np.nan, data.y]
        padded = Dataset(u, y, data.dt, inputs=data.inputs, outputs=data.outputs, units=data.units)
        options = request.options
        if step.from_zero:
            options = replace(options, fixed={"offset": 0.0, **options.fixed})
        return cls(step, replace(request, records=Records([padded], [False]), options=options))

    def point(self, process: Process) -> Estimate:
        network, step = self.estimable.network, self.step
        p, levels = network.defaults(), {"offset": step.y_before, "operating_point": step.u_before}
        network.nodes[0].assign(p, {**process._asdict(), "tau": process.b, **levels})
        return Estimate(self.estimable.admitted(p))

    def best_start(self, executor: Executor | None) -> Estimate:
        block = self.estimable.network.nodes[0].block
        with np.errstate(all="ignore"):
            guesses = starts(self.step, block.states, zero="n" in block.defaults())
            return multistart(self.estimable, list(map(self.point, guesses)), executor)[0]

    def errors(self, point: Estimate) -> np.ndarray:
        records = self.estimable.records
        errors = records.first.y - self.estimable.network.signals(point.p, records.u)[-1]
        return errors[np.isfinite(records.first.y)]

    def uncertainty(self, request: Request, point: Estimate) -> Uncertainty:
        """The refinement's, plus what a noisy input leaves unknown of its level before the step."""
        step, uncertainty = self.step, uncertainty_of(self.estimable, point)
        if step.u_error < _NEGLIGIBLE * abs(step.u_change):
            return uncertainty
        other = _Trial.of(request, replace(step, u_before=step.u_before + step.u_error))
        move = (refine(other.estimable, point, 5).p - point.p)[self.estimable.free]
        return replace(uncertainty, covariance=uncertainty.covariance + np.outer(move, move))

    def result(
        self, request: Request, point: Estimate, uncertainty: Uncertainty, **more: Any
    ) -> FitResult:
        """Scored on the user's own record, unless that lacks the steady state it starts from."""
        step, data = self.step, request.records.first
        scored = self.estimable if step.from_zero else self.estimable.on(request.records)
        found = [*step.warnings, *more.pop("warnings", ()), *unsettled(scored, point.p)]
        more["details"] = {
            "step_time": data.start + data.dt * (len(data) - len(step.u)),
            "input_change": float(step.u_change),
            "output_change": float(step.y_change),
            "residence_time": step.residence_time,
            **more.get("details", {}),
        }
        return build_result(FitResult, scored, point, lambda _: found, uncertainty, **more)


def moments(request: Request, executor: Executor | None) -> FitResult:
    """The moment estimate, refined on the output error."""
    block = _process_block(request, "moments")
    request.require_no_options("moments", allowed=("fixed", "bounds", "constraints", "loss"))
    order = block.states
    trial, point = _likeliest(
        [
            (each, Estimator(each.estimable).run(each.best_start(executor)))
            for each in _trials(request)
        ]
    )
    with np.errstate(all="ignore"):
        first = moment_estimate(trial.step, order)
    lags = {"a": first.a, "b": first.b} if order == 2 else {"tau": first.b}
    details = {"moment_estimate": {"gain": first.gain, "delay": first.delay, **lags}}
    return trial.result(
        request, point, trial.uncertainty(request, point), method="moments", details=details
    )


def frequency(request: Request, executor: Executor | None) -> FitResult:
    """A right-half-plane zero from the frequency response. It has no standard deviations."""
    if "n" not in _process_block(request, "frequency").defaults():
        raise InputError(
            f'method="frequency" fits a right-half-plane zero, which "{request.structure}" lacks. '
            'Fit "sopdt(zero)", or use method="moments".'
        )
    request.require_no_options("frequency")
    # Only a fit in time can tell how to read the record, and how far off the closed form is.
    trial, best = _likeliest([(each, each.best_start(executor)) for each in _trials(request)])
    first, point = map(trial.point, frequency_estimates(trial.step))
    rivals = [trial.errors(each) for each in (best, refine(trial.estimable, point, 20))]
    least = min(rivals, key=lambda errors: float(errors @ errors))

    def distance(point: Estimate) -> float:
        return float(
            np.sqrt(np.mean((trial.errors(point) - least) ** 2)) / abs(trial.step.y_change)
        )

    how_far = "its response is {:.1%} of the step away from the best fit's"
    if not (miss := max(distance(first), distance(point))) <= _WRONG:
        raise InputError(
            f"The frequency fit failed: {how_far.format(miss)}. It needs a record that is free of "
            f"noise, finely sampled and fully settled. {INSTEAD}"
        )
    rough = f"The frequency fit is rough: {how_far.format(distance(point))}. {INSTEAD}"
    count = len(trial.estimable.free)
    unknown = Uncertainty(np.full((count, count), np.nan), np.zeros(count, bool), np.ones(count))
    return trial.result(
        request,
        replace(point, converged=True, message="fitted to the frequency response"),
        unknown,
        method="frequency",
        warnings=[Finding("rough-estimate", rough)] if distance(point) > _ROUGH else [],
    )


def _trials(request: Request) -> list[_Trial]:
    data = request.records.first
    readings = find_step(data.u, data.y, data.dt, (data.inputs[0], data.outputs[0]))
    return [_Trial.of(request, step) for step in readings]


def _likeliest(fits: list[tuple[_Trial, Estimate]]) -> tuple[_Trial, Estimate]:
    """A start at zero has two unknowns fewer, so it wins unless it fits clearly worse."""

    def misfit(fit: tuple[_Trial, Estimate]) -> float:
        trial, point = fit
        errors = trial.errors(point)
        size = len(errors) * np.log(np.mean(errors**2) + 1e-300)
        return float(size - _ALLOWANCE * trial.step.from_zero)

    return min(fits, key=misfit)


def _process_block(request: Request, method: str) -> FirstOrder | SecondOrder:
    """The one block to fit, once it is clear that the request suits a step test."""
    label, records = f'method="{method}"', request.records
    block, *others = request.structure.blocks()
    if block.integrates and not others:
        raise InputError(
            f"{label} needs a step from one steady state to another, which an integrating plant "
            f'does not have. Fit "{block}" with method="pem".'
        )
    if others or not isinstance(block, FirstOrder | SecondOrder):
        able = '"fopdt", "sopdt" or "sopdt(zero)"' if method == "moments" else '"sopdt(zero)"'
        raise InputError(f'{label} fits {able}, not "{request.structure}". Use method="pem".')
    if request.noise is not None:
        raise InputError(
            f'{label} has no noise model. Leave noise out, or use method="pem", which can start '
            "from this method's result."
        )
    inputs, outputs = len(records.first.inputs), len(records.first.outputs)
    if inputs > 1 or outputs > 1:
        cascade = " For the two loops of a cascade, use pyident.fit_cascade." * (outputs == 2)
        raise InputError(
            f"{label} takes one input and one output, not {inputs} and {outputs}. Choose a pair, "
            f'or use method="pem".{cascade}'
        )
    if len(records.parts) > 1:
        raise InputError(
            f"{label} takes one unbroken record, not {len(records.parts)} stretches. Choose the "
            'rows around one step, or use method="pem".'
        )
    return block
