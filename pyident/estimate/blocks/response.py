"""Cautions by consequence: is there a response, and is it known well enough to use?"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident._support.text import number
from pyident.analysis.disturbance import Errors, explained, follows_the_input
from pyident.analysis.disturbance_choice import recoloured
from pyident.analysis.uncertainty import Uncertainty
from pyident.analysis.whitening import Colour
from pyident.estimate.blocks.disturbed import FittedBlocks, best_under_disturbance
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.blocks.hints import Hints, free_run
from pyident.estimate.blocks.initialisation.noise import carried
from pyident.estimate.blocks.probe import USABLE, Probe, Rival
from pyident.estimate.core.disturbance import Fitted, alternate, solved
from pyident.estimate.core.estimable import Estimate
from pyident.estimate.core.objective import uncertainty_of
from pyident.estimate.diagnostics.disturbance import ignored_disturbance
from pyident.models.blocks.process import ProcessBlock

# An input whose effect is surely below this share of an output's largest does not matter to it.
_MINOR = 0.15
_ALIKE = 0.8
_CLOSE = 0.02
_PLAIN, _LOCKED = 0.12, 4.0
_TOO_LITTLE = "the input moves too little for all else that moves the output"
# Backlash must gain this many times the price of a parameter, and be this share of a usual move.
_CLEAR_PLAY, _WIDE_PLAY = 8.0, 0.1
# Under even steps a curve gains about as much, and so may other dynamics.
_AS_GOOD = 0.7
_TELLING = 20_000


def without_idle_paths(fitted: FittedBlocks) -> tuple[FittedBlocks, list[Finding]]:
    """Where an input surely does little to an output, and nothing fits as well, it does nothing.

    Otherwise its filter would follow the noise, with any gain and any lag.
    """
    estimable, p = fitted.estimable, fitted.estimate.p
    network, found = estimable.network, []
    held: dict[str, float] = {}
    if len(network.inputs) < 2 or not estimable.runs_freely or estimable.options.names_parameters:
        return fitted, []
    probe, uncertainty = Probe(estimable, p), uncertainty_of(estimable, fitted.estimate)
    for i, o in np.argwhere(probe.doubts(uncertainty) > USABLE).tolist():
        nodes = [n for n in network.upstream(network.sums[o]) if network.sources(n) == {i}]
        own = [n for n in nodes if n.block.linear and n.outputs[0] in network.sums[o]]
        if (
            len(nodes) != 1
            or not own
            or not _is_minor(fitted, i, o)
            or evidence(fitted, [i], o) > 0
        ):
            continue
        (node,), usual = own, estimable.admitted(estimable.defaults)
        held |= {network.names[node.index[name]]: 0.0 for name in node.having("gain")}
        held |= {
            network.names[at]: usual[at] for at in map(node.index.__getitem__, node.having("shape"))
        }
        text = (
            f"{network.outputs[o]} shows no response to {network.inputs[i]}, so that gain is set "
            f"to 0. If you expect one, move {network.inputs[i]} further, and by itself."
        )
        found.append(Finding("no-response", text, network.inputs[i]))
    if not held or len(found) == probe.sizes.size:
        return fitted, []
    fewer = estimable.holding(held)
    start = Estimate(fewer.pinned(p), noise=fitted.estimate.noise)
    return alternate(fewer, solved(fewer, start), False), found


def response_findings(
    fitted: FittedBlocks, uncertainty: Uncertainty, rivals: Sequence[Rival]
) -> tuple[Uncertainty, list[Finding]]:
    """The uncertainty with the rivals in it, and a caution for each response that is in doubt."""
    estimable, probe = fitted.estimable, Probe(fitted.estimable, fitted.estimate.p)
    if not (estimable.free and estimable.runs_freely):
        return uncertainty, []
    uncertainty = _with_short_lags_held(fitted, uncertainty)
    network, found, sizes = estimable.network, [], probe.sizes
    deviations = probe.deviations(uncertainty, rivals)
    matters = sizes + 2 * deviations > _MINOR * sizes.max(axis=0)
    # A path that seems minor may have lost its response to an input that moves like its own.
    matters |= (_likeness(estimable).max(axis=1) > _ALIKE)[:, None]
    for o, output in enumerate(network.outputs):
        doubted = np.flatnonzero((deviations[:, o] > USABLE * sizes[:, o]) & matters[:, o]).tolist()
        every = list(range(len(network.inputs)))
        weak = np.any(deviations[:, o] > USABLE / 3 * sizes[:, o]) or _explains_little(fitted, o)
        if weak and fitted.estimate.converged and evidence(fitted, every, o) <= 0:
            if _responds_under_a_disturbance(fitted, o):
                found.append(ignored_disturbance(output, 1.0))
                continue
            found.append(_no_response(fitted, every, o))
            rivals = [*rivals, _nothing(fitted)] if len(network.outputs) == 1 else rivals
            continue
        for i in doubted:
            cause, advice = _cause(fitted, probe, uncertainty, i, o)
            if not cause and len(every) > 1 and evidence(fitted, [i], o) <= 0:
                found.append(_no_response(fitted, [i], o))
                continue
            share = deviations[i, o] / max(sizes[i, o], 1e-300)
            amount = f"by ±{200 * share:.0f}%" if share < 0.5 else "by more than its size"
            text = (
                f"The response of {output} to {network.inputs[i]} is too uncertain to use: it may "
                f"be off {amount}, since {cause or _TOO_LITTLE}. {advice}"
            )
            found.append(Finding("uncertain-response", text, network.inputs[i], "serious"))
    return probe.widened(uncertainty, rivals), found


def backlash(fitted: FittedBlocks) -> list[Finding]:
    """A linear process model takes a valve's play for a lower gain and another dead time."""
    estimable, found = fitted.estimable, []
    processes = all(isinstance(each, ProcessBlock) for each in estimable.structure.blocks())
    if not (processes and estimable.runs_freely):
        return []
    if all(np.nanstd(each.values) < _CLOSE * each.spread for each in fitted.errors):
        return []
    hints, price = Hints(fitted), np.log(estimable.records.counts.sum())
    for i, name in enumerate(estimable.network.inputs):
        u, (gain, width) = estimable.records.u[:, i], hints.play(i)
        wide = width > _WIDE_PLAY * 2 * u.std() and np.diff(u).min() < 0 < np.diff(u).max()
        clear = wide and gain > _CLEAR_PLAY * price
        if clear and gain > _AS_GOOD * max(hints.before, hints.after, hints.dynamics):
            text = (
                f"{name} seems to have backlash, roughly {number(width, 1)} wide. This model takes "
                f'it for part of the gain and the dead time. Fit "backlash, {estimable.structure}".'
            )
            found.append(Finding("backlash", text, name, "serious"))
    return found


def _with_short_lags_held(fitted: FittedBlocks, uncertainty: Uncertainty) -> Uncertainty:
    """To first order a short lag is a dead time, and they could trade without limit.

    In truth the lag would show before it had doubled, or grown by half a sample.
    """
    estimable, covariance = fitted.estimable, uncertainty.covariance.copy()
    lost, inflation = uncertainty.undetermined.copy(), uncertainty.inflation.copy()
    for node in (each for each in estimable.network.nodes if isinstance(each.block, ProcessBlock)):
        values, dt = node.values(fitted.estimate.p), estimable.network.dt
        name, unit = ("a", values["b"]) if "a" in values else ("tau", 1.0)
        lag = values.get(name, np.inf) / unit
        if node.index.get(name) in estimable.free and lag < max(dt, (name == "a") * unit / 8):
            i, limit = estimable.free.index(node.index[name]), (max(lag, dt / 2) * unit) ** 2
            if (own := covariance[i, i]) > limit:
                covariance -= np.outer(covariance[i], covariance[i]) * (1 - limit / own) / own
            lost[i] = False
            inflation[[at for at, j in enumerate(estimable.free) if j in node.index.values()]] = 1.0
    return replace(uncertainty, covariance=covariance, undetermined=lost, inflation=inflation)


def _cause(
    fitted: FittedBlocks, probe: Probe, uncertainty: Uncertainty, i: int, o: int
) -> tuple[str, str]:
    estimable = fitted.estimable
    names, likeness = estimable.network.inputs, _likeness(estimable)[i]
    if likeness.max() > _ALIKE:
        other = names[int(likeness.argmax())]
        return f"{names[i]} and {other} move together", "Move them one at a time."
    if probe.doubts(uncertainty)[i, o] <= USABLE:
        cause = "other models that respond differently fit as well"
        return cause, "More steps, of uneven lengths, would tell them apart."
    if not probe.settles(i):
        cause = "it does not settle within the record"
        return cause, 'Hold each step for longer, or try "ipdt" or "fopdt(unstable)".'
    return "", f"Make larger or more steps of {names[i]}, and hold each until the output settles."


def _likeness(estimable: BlockEstimable) -> np.ndarray:
    """How strongly each input correlates with each other one."""
    matrix = np.abs(np.nan_to_num(np.atleast_2d(np.corrcoef(estimable.records.sample.T))))
    return matrix * (1 - np.eye(len(matrix)))


def _responds_under_a_disturbance(fitted: FittedBlocks, o: int) -> bool:
    """A plain fit may have followed a drift so far that it has lost the response."""
    estimable = fitted.estimable
    if estimable.options.disturbance or estimable.noise or estimable.options.constraints:
        return False
    choosing = replace(estimable, options=replace(estimable.options, disturbance=True))
    found = best_under_disturbance(choosing, fitted.estimate)
    return evidence(found, range(len(estimable.network.inputs)), o) > 0


def _no_response(fitted: FittedBlocks, inputs: Sequence[int], o: int) -> Finding:
    network, errors = fitted.estimable.network, _without_noise_model(fitted).errors[o]
    names, output = listed([network.inputs[i] for i in inputs]), network.outputs[o]
    scans = any(isinstance(node.block, ProcessBlock) for node in network.nodes)
    scope = "" if scans else f', and that "{network.structure}" has the right dead time'
    wander = np.nanstd(errors.measured if len(inputs) == len(network.inputs) else errors.values)
    text = (
        f"The data shows no response of {output} to {names}: a disturbance alone explains it as "
        f"well. Check the columns{scope}. To show one, step {names} up and down several times, far "
        f"enough to move {output} by {number(3 * wander, 2)} or more, and wait for it each time."
    )
    return Finding("no-response", text, network.inputs[inputs[0]], "serious")


def _nothing(fitted: FittedBlocks) -> Rival:
    """The same model with no gain, and so much weight that the intervals reach it."""
    estimable, p = fitted.estimable, fitted.estimate.p.copy()
    for node in (estimable.network.producers[wire] for wire in estimable.network.sums[0]):
        node.assign(p, dict.fromkeys(node.having("gain"), 0.0))
    return Rival(estimable, estimable.pinned(p), 1.0)


def _without_noise_model(fitted: FittedBlocks) -> FittedBlocks:
    estimable = fitted.estimable
    if estimable.noise is None:
        return fitted
    p = carried(estimable.network, fitted.estimate.p, estimable.plain.network)
    return Fitted(estimable.plain, Estimate(p))


def _explains_little(fitted: FittedBlocks, o: int) -> bool:
    """A response that shows in a part of a long record needs no further test."""
    brief = fitted.estimable.on(fitted.estimable.records.excerpt(_TELLING))
    y = np.concatenate([part.y_matrix[:, o] for part in brief.records.parts])
    run = free_run(brief, fitted.estimate.p, brief.records.u)[:, o]
    return not np.std((y - run)[np.isfinite(y)]) < 0.9 * np.nanstd(y)


def _effects(fitted: FittedBlocks, o: int) -> np.ndarray:
    """What the moves of each input have done to an output, (N, nu)."""
    estimable, p = fitted.estimable, fitted.estimate.p
    u, found = estimable.records.u, []
    whole = free_run(estimable, p, u)[:, o]
    for i in range(u.shape[1]):
        still = np.where(np.arange(u.shape[1]) == i, u.mean(axis=0), u)
        found.append(whole - free_run(estimable, p, still)[:, o])
    return np.column_stack(found)


def _is_minor(fitted: FittedBlocks, i: int, o: int) -> bool:
    """Whether the input did little to the output, and did not move along with another."""
    sizes, alone = _effects(fitted, o).std(axis=0), _likeness(fitted.estimable)[i].max() < _ALIKE
    return bool(alone and sizes[i] < _MINOR * sizes.max())


@np.errstate(all="ignore")
def evidence(fitted: FittedBlocks, inputs: Sequence[int], o: int) -> float:
    """By how much these inputs' paths beat "no response" in Schwarz's criterion."""
    fitted = _without_noise_model(fitted)
    estimable, errors, effects = fitted.estimable, fitted.errors[o], _effects(fitted, o)
    if not np.isfinite(effects).all():
        return np.inf
    own = replace(errors, slopes=effects[:, list(inputs)].sum(axis=1, keepdims=True))
    rest = errors.values + own.slopes[:, 0]
    # A noise model can foretell a smooth response too, but chance gives no free run like this.
    if np.nanstd(errors.values) < _PLAIN * np.nanstd(rest) or follows_the_input(rest, own, _LOCKED):
        return np.inf
    network, others = estimable.network, np.delete(effects, list(inputs), axis=1)
    level = np.vander(
        np.linspace(-1, 1, len(effects)), 1 + any(n.block.integrates for n in network.nodes)
    )
    slopes = np.hstack([level, others, np.gradient(others, axis=0)])
    rest = rest if others.size else errors.measured
    nothing = Errors(
        np.where(np.isnan(errors.values), np.nan, rest), errors.measured, slopes, errors.firsts
    )
    disturbance = fitted.disturbances[o]
    deviances = []
    for each in (nothing, replace(errors, slopes=slopes)):
        options = (disturbance, replace(disturbance, colour=Colour(), events=()))
        deviances.append(
            min(explained(each, recoloured(each, d)).unrestricted for d in dict.fromkeys(options))
        )
    nodes = [n for n in network.upstream(network.sums[o]) if network.sources(n) <= set(inputs)]
    count = sum(
        n.index[name] in estimable.free
        for n in nodes
        for name in n.having("gain") + n.having("shape")
    )
    # A dead time is picked from all that the record allows, and so counts twice.
    count += sum(n.lines for n in nodes)
    return float(deviances[0] - deviances[1] - count * np.log(estimable.records.counts[o]))
