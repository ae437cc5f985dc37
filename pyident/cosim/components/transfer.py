"""A discrete transfer function as a controller or a filter."""

from dataclasses import KW_ONLY, dataclass

import casadi as ca
import numpy as np

from pyident._support import require
from pyident._support.errors import InputError
from pyident.cosim.components import settings
from pyident.data.dataset import sample_time
from pyident.engine.component import StepComponent
from pyident.engine.step import Step
from pyident.engine.system import Port, System
from pyident.export.exportable import Exportable


@dataclass(frozen=True, eq=False)
class TransferController(Exportable, StepComponent):
    """u = bias + num(z⁻¹)/den(z⁻¹)·e, from the input `e` to the output `u`. It starts at rest.

    Args:
        num: Coefficients in ascending powers of z⁻¹, as `scipy.signal.lfilter` takes them.
        den: Likewise.
        dt: Sample time in seconds.
        limits: Lowest and highest u. The recursion remembers the limited u, so it cannot wind up.
        bias: u at rest.
    """

    num: tuple[float, ...]
    den: tuple[float, ...] = (1.0,)
    _: KW_ONLY
    dt: float
    limits: tuple[float, float] = settings.UNLIMITED
    bias: float = 0.0

    def __post_init__(self) -> None:
        settings.keep(
            self,
            num=require.series("num", self.num),
            den=require.series("den", self.den),
            dt=sample_time(self.dt),
            limits=require.interval("limits", self.limits),
            bias=require.finite("bias", self.bias),
        )
        if self.den[0] == 0:
            raise InputError(
                "den[0] cannot be 0: coefficients go in ascending powers of z⁻¹, "
                "and a delay is a leading 0 in num."
            )

    def system(self) -> System:
        order = max(len(self.num), len(self.den)) - 1
        num, den = (
            np.pad(side, (0, order + 1 - len(side))) / self.den[0] for side in (self.num, self.den)
        )
        x, e = ca.SX.sym("x", order), ca.SX.sym("e")
        memory = [*(x[lag] for lag in range(order)), 0]
        u = settings.clipped(self.bias + num[0] * e + memory[0], self.limits)
        x_next = [
            memory[lag] + num[lag] * e - den[lag] * (u - self.bias) for lag in range(1, order + 1)
        ]
        step = Step.of(x, e, ca.SX.sym("p", 0), x_next=x_next, y=u, x_start=[0] * order)
        output = Port("u", start=float(np.clip(self.bias, *self.limits)))
        description = "Discrete transfer function"
        return System.of(step, np.empty(0), self.dt, [Port("e")], [output], description)
