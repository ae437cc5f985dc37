"""A candidate's neighbours: the same with one block, or the noise model, changed a little."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from pyident.estimate.blocks.selection.entry import Candidate
from pyident.models.blocks.base import Block
from pyident.models.blocks.corners import Absolute, DeadZone, Saturation
from pyident.models.blocks.knots import PiecewiseLinear, Spline
from pyident.models.blocks.linear import Transfer
from pyident.models.blocks.process import FirstOrder, SecondOrder
from pyident.models.blocks.static import Polynomial
from pyident.models.noise import Arma
from pyident.models.structure import Chain, Pairs, Structure

PROCESSES = (FirstOrder(), SecondOrder(), SecondOrder(zero=True))

_SMOOTH = (Polynomial(2), Polynomial(3), Spline(6))
_CURVES = (*_SMOOTH, PiecewiseLinear(6), Saturation(), DeadZone(), Absolute())
_KNOTS = (3, 4, 6, 9, 14, 22, 34)
_MOST_DEGREE, _MOST_COEFFICIENTS, _MOST_POLES, _MOST_NOISE_ORDER = 5, 12, 8, 5
# Changes of (nb, nf, nk).
_GROWING = ((1, 0, 0), (0, 1, 0), (1, 1, 0), (1, 0, -1))
_SHRINKING = ((-1, 0, 0), (0, -1, 0), (-1, -1, 0), (-1, 0, 1), (0, 0, 1), (0, 0, -1))

Move = Callable[[Candidate], Iterable[Candidate]]


def filters(least_delay: int) -> list[Move]:
    """Other orders and delays: larger, then no larger. A chain's delay is in its last filter."""

    def move(steps: Iterable[tuple[int, int, int]]) -> Move:
        def near(block: Block, last: bool) -> Iterator[Block]:
            if block in PROCESSES:
                yield from PROCESSES
            if isinstance(block, Transfer):
                allowed = (
                    s for s in steps if (block.nk + s[2] >= least_delay if last else not s[2])
                )
                yield from filter(None, (_stepped(block, *step) for step in allowed))

        return lambda candidate: _replaced(candidate, near, steps is _SHRINKING)

    return [move(_GROWING), move(_SHRINKING)]


def further(before: Candidate, now: Candidate) -> Iterator[Candidate]:
    """The change of a filter that has just helped, made once more.

    Not so a new pole: poles can make up for any flaw a little, and lead away from its cure.
    """
    parts = now.structure.parts
    for i, (old, new) in enumerate(zip(before.structure.parts, parts, strict=False)):
        if (
            isinstance(old, Transfer)
            and isinstance(new, Transfer)
            and old != new
            and new.nf <= old.nf
        ):
            block = _stepped(new, new.nb - old.nb, new.nf - old.nf, new.nk - old.nk)
            if block and block.nk >= min(new.nk, 1):
                yield replace(now, structure=Chain(*parts[:i], block, *parts[i + 1 :]))


def _stepped(block: Transfer, more_b: int, more_f: int, later: int) -> Transfer | None:
    nb, nf, nk = block.nb + more_b, block.nf + more_f, block.nk + later
    sized = 1 <= nb <= _MOST_COEFFICIENTS and 0 <= nf <= _MOST_POLES and nk >= 0
    return Transfer(nb, nf, nk) if sized else None


def curve_kinds(candidate: Candidate) -> Iterator[Candidate]:
    def others(block: Block, _: bool) -> Iterator[Block]:
        if isinstance(block, Spline | PiecewiseLinear) and block.knots > 6:
            yield from (Spline(block.knots), PiecewiseLinear(block.knots))
        elif block.static:
            yield from _CURVES

    return _replaced(candidate, others)


def curve_sizes(candidate: Candidate) -> Iterator[Candidate]:
    def resized(block: Block, _: bool) -> Iterator[Block]:
        if isinstance(block, Polynomial):
            degrees = (block.degree - 1, block.degree + 1, block.degree + 2)
            yield from (Polynomial(each) for each in degrees if 2 <= each <= _MOST_DEGREE)
        if isinstance(block, Spline | PiecewiseLinear):
            at = _KNOTS.index(block.knots)
            yield from (replace(block, knots=each) for each in _KNOTS[max(at - 1, 0) : at + 3])

    return _replaced(candidate, resized)


def fewer_curves(candidate: Candidate) -> Iterator[Candidate]:
    parts = candidate.structure.parts
    for i, part in enumerate(parts):
        if isinstance(part, Block) and not part.linear:
            yield replace(candidate, structure=Chain(*parts[:i], *parts[i + 1 :]))


def noise_orders(candidate: Candidate) -> Iterator[Candidate]:
    noise = candidate.noise
    if isinstance(noise, Arma):
        for more_c, more_d in ((1, 0), (0, 1), (-1, 0), (0, -1), (-1, 1)):
            nc, nd = noise.nc + more_c, noise.nd + more_d
            if nc + nd and 0 <= min(nc, nd) <= max(nc, nd) <= _MOST_NOISE_ORDER:
                yield replace(candidate, noise=Arma(nc, nd))
    elif noise is not None:
        for nc in (noise.nc - 1, noise.nc + 1):
            if 1 <= nc <= _MOST_NOISE_ORDER:
                yield replace(candidate, noise=replace(noise, nc=nc))


def _replaced(
    candidate: Candidate, options: Callable[[Block, bool], Iterable[Block]], in_pairs: bool = False
) -> Iterator[Candidate]:
    """`options` takes a block, and whether no filter follows it."""
    parts = candidate.structure.parts
    for i, part in enumerate(parts):
        last = all(isinstance(later, Block) and later.static for later in parts[i + 1 :])
        others: list[Structure] = list(options(part, last)) if isinstance(part, Block) else []
        if in_pairs and isinstance(part, Pairs):
            for j, inner in enumerate(blocks := list(part.blocks())):
                others += [
                    Pairs(*blocks[:j], each, *blocks[j + 1 :]) for each in options(inner, last)
                ]
        for other in others:
            yield replace(candidate, structure=Chain(*parts[:i], other, *parts[i + 1 :]))
