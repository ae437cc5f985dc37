"""Signs of trouble in a loop that does run."""

import math
from collections.abc import Mapping

import numpy as np

from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.cosim.components.sources import Noise
from pyident.cosim.members import SourceMember
from pyident.coupling.links import Link, Signal
from pyident.coupling.members import Member, PlantMember
from pyident.coupling.network import CoupledSystem
from pyident.data.dataset import Dataset

_STRETCHES = 8
_GROWING_STRETCHES = 5
# Over these stretches even a cubic's swing ends up growing more slowly than this.
_GROWTH = 1.5
_FEWEST_SAMPLES = 3
_RUNAWAY_STEPS, _RUNAWAY_GROWTH = 6, 1.1


def seed_warnings(members: Mapping[str, Member]) -> list[Finding]:
    """A warning for each set of noises that look independent, but are the same."""
    by_seed: dict[int, list[str]] = {}
    for name, member in members.items():
        if isinstance(member, SourceMember) and isinstance(member.source, Noise):
            by_seed.setdefault(member.source.seed, []).append(name)
    return [
        Finding(
            "shared-seed",
            f"The noises {' and '.join(names)} share the seed {seed}, so they are not independent.",
        )
        for seed, names in by_seed.items()
        if len(names) > 1
    ]


def undriven_warnings(members: Mapping[str, Member], links: Mapping[Signal, Link]) -> list[Finding]:
    """A plant with no input connected, beside a component that drives nothing: a forgotten link."""
    driving = {name for link in links.values() for name, _ in link.signals}
    idle = [n for n, each in members.items() if each.outputs and n not in driving]
    idle = [name for name in idle if not members[name].is_plant]
    return [
        Finding(
            "undriven-plant",
            f"No input of {name} is connected, so {listed(each.plant.inputs)} stays at its start "
            f"value, while {listed(idle)} drives nothing. If that is meant, connect it to a "
            "number.",
            name,
        )
        for name, each in members.items()
        if idle and isinstance(each, PlantMember) and each.plant.inputs and not each.inputs
    ]


def hurried_warnings(network: CoupledSystem) -> list[Finding]:
    """An exported controller that takes several samples of one held measurement."""
    found = []
    for name, member in network.members.items():
        if not (isinstance(member, PlantMember) and member.plant.archive.description.is_export):
            continue
        own = member.plant.archive.description.step or math.inf
        held = network.clock.dt * network.clock.periods[name]
        if held > 1.5 * own and any(
            network.members[each].is_plant for each in network.drivers(name)
        ):
            text = (
                f"{name} samples its inputs every {own:g} s, but they are renewed only every "
                f"{held:g} s. Give dt={own:g}."
            )
            found.append(Finding("coupling-error", text, name))
    return found


def growth_warnings(data: Dataset) -> list[Finding]:
    """A warning for the first output whose swing keeps growing exponentially to the end."""
    if len(data) < _STRETCHES * _FEWEST_SAMPLES:
        return []
    for name in data.outputs:
        swings = np.array([np.ptp(part) for part in np.array_split(data[name], _STRETCHES)])
        last = swings[-_GROWING_STRETCHES:]
        if last[0] > 0 and (last[1:] > _GROWTH * last[:-1]).all():
            since = data.time[-(len(data) * _GROWING_STRETCHES // _STRETCHES)]
            return [
                Finding(
                    "loop-diverges",
                    f"The loop seems to diverge: the swing of {name} grew "
                    f"{last[-1] / last[0]:.3g}-fold from t = {since:g} s to the end. "
                    "Check the sign of the feedback, and lower the gains.",
                    name,
                    "serious",
                )
            ]
    return []


def runs_away(values: np.ndarray) -> bool:
    """Whether each of the last changes is larger than the one before, by one and the same ratio."""
    changes = np.diff(values)
    changes = changes[np.abs(changes) > 1e-9 * np.abs(values[1:])][-_RUNAWAY_STEPS:]
    ratios = changes[1:] / changes[:-1]
    if len(ratios) < _FEWEST_SAMPLES:
        return False
    return bool(
        np.abs(ratios).min() > _RUNAWAY_GROWTH and np.ptp(ratios) < 0.1 * np.abs(ratios).min()
    )
