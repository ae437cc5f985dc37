"""Why a plant has no twin."""

from pyident._support.errors import InputError


class NoTwin(InputError):
    """The plant's equations are missing, outside the subset, or disagree with its binary."""


def unsupported(what: str) -> NoTwin:
    return NoTwin(f"the model uses {what}, which a twin cannot follow")
