"""The kinds of block, by the names that the text form and saved files use."""

from collections.abc import Iterable
from inspect import signature
from typing import Any

from pyident._support.errors import InputError
from pyident.models.blocks.backlash import Backlash
from pyident.models.blocks.base import Block
from pyident.models.blocks.corners import Absolute, DeadZone, Saturation
from pyident.models.blocks.knots import PiecewiseLinear, Spline
from pyident.models.blocks.linear import Laguerre, Transfer
from pyident.models.blocks.neural import Sigmoid, Wavenet
from pyident.models.blocks.process import FirstOrder, Integrator, SecondOrder
from pyident.models.blocks.recurrent import Lure, NonlinearStateSpace
from pyident.models.blocks.state_space import StateSpace
from pyident.models.blocks.static import Polynomial
from pyident.models.blocks.stiction import Stiction
from pyident.models.noise import Arma, Shared

Kinds = Iterable[type[Block]]

SHIPPED: tuple[type[Block], ...] = (
    *(Transfer, StateSpace, Laguerre, FirstOrder, SecondOrder, Integrator),
    *(Polynomial, PiecewiseLinear, Spline, Wavenet, Sigmoid, Saturation, DeadZone, Absolute),
    *(Backlash, Stiction, Lure, NonlinearStateSpace),
)
NOISES: dict[str, type] = {"arma": Arma, "shared": Shared}


def block_kinds(own: Kinds = ()) -> dict[str, type[Block]]:
    """The shipped blocks, and the user's own."""
    given: list[Any] = [own] if isinstance(own, type) else list(own)
    for kind in given:
        if not (isinstance(kind, type) and issubclass(kind, Block)):
            raise InputError(f"blocks= takes subclasses of pyident.Block, not {kind!r}.")
    return {kind.name(): kind for kind in (*SHIPPED, *given)}


def construct(name: str, kind: type, arguments: list[Any], options: dict[str, Any]) -> Any:
    """A block or a noise model, or an error that tells which options it takes."""
    known = signature(kind)
    try:
        known.bind(*arguments, **options)
    except TypeError as error:
        takes = ", ".join(each for each in known.parameters if each[0] != "_")
        hint = f"It takes ({takes})" if takes else "It takes no options"
        raise InputError(f"Cannot make {name}: {error}. {hint}.") from None
    return kind(*arguments, **options)
