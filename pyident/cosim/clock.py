"""Time, counted in whole ticks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from pyident._support.errors import InputError
from pyident.cosim.components import settings
from pyident.data.dataset import sample_time

_SLACK = 1e-9
# A tick far below every sample time is more likely a rounded 1/3 than what the user meant.
_MOST_SUBDIVISIONS = 100


@dataclass(frozen=True)
class Clock:
    """`count` ticks of `dt` seconds, and how many of them each member's own step takes."""

    dt: float
    count: int
    periods: dict[str, int]

    @classmethod
    def of(cls, rates: Mapping[str, float | None], duration: float, dt: float | None) -> "Clock":
        own = {name: seconds for name, seconds in rates.items() if seconds is not None}
        tick = _common_tick(own) if dt is None else sample_time(dt)
        periods = dict.fromkeys(rates, 1)
        for name, seconds in own.items():
            periods[name] = round(seconds / tick)
            if not _is_whole(seconds / tick):
                raise InputError(
                    f"{name} steps every {seconds:g} s, which is no whole multiple of the tick, "
                    f"dt = {tick:g} s. Choose a dt that divides it, or leave dt out."
                )
        ticks = settings.positive("duration", duration) / tick
        return cls(tick, round(ticks) if _is_whole(ticks) else math.ceil(ticks), periods)


def _is_whole(ratio: float) -> bool:
    return abs(ratio - round(ratio)) <= _SLACK * ratio


def _common_tick(rates: Mapping[str, float]) -> float:
    if not rates:
        raise InputError("No component has a sample time of its own; give dt, in seconds.")
    shortest = min(rates.values())
    ratios = [Fraction(each / shortest).limit_denominator(10**4) for each in rates.values()]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    if parts > _MOST_SUBDIVISIONS or not all(
        _is_whole(s * parts / shortest) for s in rates.values()
    ):
        given = ", ".join(f"{name} {seconds:.12g} s" for name, seconds in rates.items())
        raise InputError(
            f"The sample times have no sensible common divisor: {given}. Make them whole "
            "multiples of one tick, or give that tick as dt."
        )
    return shortest if parts == 1 else float(f"{shortest / parts:.15g}")
