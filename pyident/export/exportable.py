"""The export methods that models, controllers and estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import casadi as ca
    import control
    from numpy.typing import ArrayLike

    from pyident._support.files import PathLike
    from pyident.engine.system import System
    from pyident.export.files import Export


class Exportable(ABC):
    """Anything that is a step function can leave pyident as C, an FMU or a control system."""

    @abstractmethod
    def system(self) -> "System":
        """The step function with its numbers filled in, its ports and its sample time."""

    def to_casadi(self) -> "ca.Function":
        """The CasADi Function (x, u) -> (x_next, y), where y is y[k]."""
        return self.system().function

    def to_c(self, folder: "PathLike", *, name: str = "model") -> "Export":
        """Write NAME.h and NAME.c: C99 that allocates nothing and needs only libm.

        `name` also starts every C name, so that several models link into one program.
        """
        from pyident.export.c_code import write_c

        return write_c(self.system(), folder, name=name)

    def to_fmu(
        self, path: "PathLike", version: int = 2, platforms: str | Iterable[str] = ()
    ) -> "Export":
        """Write a Co-Simulation FMU, for FMI `version` 2 or 3, that needs no Python.

        It holds its sources and a binary for this machine. `platforms` adds binaries, through
        the `cc` extra: "windows", "macos", "linux", "linux-arm" or "all". The result lists
        them. Without a C compiler the FMU holds sources only, and a warning says so.
        """
        from pyident.export.fmu import write_fmu

        return write_fmu(self.system(), path, version=version, platforms=platforms)

    def to_control(
        self,
        at: "ArrayLike | Mapping[str, float] | None" = None,
        *,
        state: "ArrayLike | None" = None,
    ) -> "control.InputOutputSystem":
        """A discrete-time python-control system, with the signals' names.

        A linear model gives a StateSpace, in deviations from a steady state. Any other gives a
        NonlinearIOSystem in the signals' own values; or, with an operating point, the StateSpace
        of its linearisation. `at` is the input there: a number, one for each input, or a mapping
        by name. `state` replaces the steady state at that input. Dead time is carried as states,
        one for each sample.
        """
        from pyident.export.linear import control_system

        return control_system(self.system(), at, state)
