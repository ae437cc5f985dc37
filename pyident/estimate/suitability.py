"""Refusing the options of `fit` that a method would otherwise ignore."""

from collections.abc import Collection

from pyident._support.errors import InputError
from pyident.estimate.request import Request


def require_no_options(request: Request, method: str, allowed: Collection[str] = ()) -> None:
    """A method that takes constraints takes IPOPT too."""
    options = request.options
    given = {
        "start": request.start is not None,
        "fixed": bool(options.fixed),
        "bounds": bool(options.bounds),
        "constraints": options.constraints is not None,
        "solver": options.solver != "lm" and "constraints" not in allowed,
        "loss": options.loss != "squared",
        "initial": options.initial == "estimate",
    }
    for option, used in given.items():
        if used and option not in allowed:
            raise InputError(
                f'method="{method}" takes no {option}=. Leave it out, or use method="pem", which '
                "can start from this method's result."
            )
