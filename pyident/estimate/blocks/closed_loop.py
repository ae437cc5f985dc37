"""What only a closed loop's log can hold: a valve that sticks and cycles."""

from pyident._support.findings import Finding
from pyident._support.text import number
from pyident.estimate.blocks.estimable import BlockEstimable
from pyident.estimate.core.records import Records
from pyident.models.blocks.backlash import Backlash
from pyident.models.blocks.stiction import Stiction, find_stiction

# With less of a jump than this share of its band, a valve only has play.
_PLAY = 0.25


def is_one_loop(records: Records) -> bool:
    return records.u.shape[1] == records.y.shape[1] == 1 and records.feedback


def sticking_valve(records: Records) -> tuple[float, float] | None:
    """Its band and jump."""
    longest = max(records.parts, key=len)
    return find_stiction(longest.u, longest.y) if is_one_loop(records) else None


def stiction(estimable: BlockEstimable) -> list[Finding]:
    """A model without it takes the wait for the valve for dead time and lag."""
    blocks, (name, *_) = list(estimable.structure.blocks()), estimable.network.inputs
    # A plain fit of a closed loop is cautioned anyway.
    plain = estimable.noise is None and not estimable.options.disturbance
    if plain or Stiction() in blocks or not (valve := sticking_valve(estimable.records)):
        return []
    band, jump = valve
    if Backlash() in blocks and jump < _PLAY * band:
        return []
    text = (
        f"The valve of {name} sticks, with a band of {number(band, 2)} and a jump of "
        f"{number(jump, 2)}. Tuning will not cure that, and this model takes it for dead time and "
        'lag. Put "stiction" in front of it, or use retune.'
    )
    return [Finding("stiction", text, name, "serious")]
