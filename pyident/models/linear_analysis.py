"""Poles, zeros, gains and the continuous-time form, of any model round an operating point."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from pyident._support import require
from pyident._support.errors import InputError
from pyident._support.names import listed, unknown
from pyident.models.linearised import ON_THE_UNIT_CIRCLE, Linearised, invariant_zeros

if TYPE_CHECKING:
    import control

# An operating point: the one input's value, a value for each input, or some of them by name.
Level = float | Sequence[float] | np.ndarray | Mapping[str, float] | None

_AT_THE_ORIGIN = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class TransferFunction:
    """G(s) = num(s)/den(s)·exp(−delay·s), from one input to one output. Time is in seconds.

    Call it for its values: `G(1j * w)` is the frequency response.

    Attributes:
        num: The numerator, in descending powers of s.
        den: The denominator, likewise. Its last coefficient that is not zero is 1.
        delay: The dead time.
        input: The input's name.
        output: The output's name.
    """

    num: np.ndarray
    den: np.ndarray
    delay: float = 0.0
    input: str = "u"
    output: str = "y"

    def poles(self) -> np.ndarray:
        """In rad/s, the slowest first."""
        return _by_size(np.roots(self.den))

    def zeros(self) -> np.ndarray:
        """In rad/s, the slowest first."""
        return _by_size(np.roots(self.num))

    def to_control(self, pade: int = 5) -> "control.TransferFunction":
        """A continuous-time python-control system, which cannot hold a dead time.

        Args:
            pade: The order of the Padé approximation in place of the dead time. 0 leaves it out.
        """
        from pyident.export.linear import import_control

        control, order = import_control(), require.whole_number("pade", pade, 0)
        top, bottom = control.pade(self.delay, order) if self.delay and order else ([1], [1])
        return control.tf(np.polymul(self.num, top), np.polymul(self.den, bottom))

    def __call__(self, s: ArrayLike) -> np.ndarray:
        s = np.asarray(s)
        return np.polyval(self.num, s) / np.polyval(self.den, s) * np.exp(-self.delay * s)

    def __repr__(self) -> str:
        delay = f" exp(-{self.delay:.4g} s)" * bool(self.delay)
        ratio = f"{_written(self.num)}{delay} / {_written(self.den)}".removesuffix(" / 1")
        return f"<TransferFunction {self.input} -> {self.output}: {ratio}>"


class LinearAnalysis(ABC):
    """What every model tells of its linear behaviour."""

    dt: float

    @property
    @abstractmethod
    def inputs(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def outputs(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _linearised(self, at: Level) -> Linearised: ...

    def _stated_form(self, column: int, row: int, at: Level) -> TransferFunction | None:
        """The continuous-time form, where the model is written in one."""
        return None

    def poles(
        self,
        input: str | None = None,
        output: str | None = None,
        *,
        at: Level = None,
        continuous: bool = False,
    ) -> np.ndarray:
        """The poles in the z-plane, the slowest first. Those at 0 only delay, and are left out.

        Args:
            input: Only those on the way from this input. By default, from any.
            output: Only those on the way to this output.
            at: The inputs at which a nonlinear model rests and is linearised, by name or in
                order. By default, its operating point.
            continuous: Give them in the s-plane, in rad/s: log(z)/dt.

        Example:
            >>> model = pyident.BlockModel("tf(2,2,1)", values={"f1": -1.4, "f2": 0.45})
            >>> model.poles().real.round(6)
            array([0.9, 0.5])
        """
        column, row = self._channel(input, output)
        stated = None if column is None or row is None else self._stated_form(column, row, at)
        if stated and continuous:
            return stated.poles()
        poles = _poles(self._linearised(at).part(column, row))
        poles = poles[np.lexsort((poles.imag, -np.abs(poles)))]
        return np.log(poles) / self.dt if continuous else poles

    def zeros(
        self,
        input: str | None = None,
        output: str | None = None,
        *,
        at: Level = None,
        continuous: bool = False,
    ) -> np.ndarray:
        """The zeros in the z-plane, but for those at 0. Of a MIMO model, its transmission zeros.

        Args:
            input: Those from this input alone.
            output: Those to this output alone.
            at: As for `poles`.
            continuous: Give those of `to_continuous`, which lacks the zeros that sampling adds.
        """
        if continuous:
            return self.to_continuous(input, output, at=at).zeros()
        linear = self._linearised(at).part(*self._channel(input, output))
        return _by_size(_without_memory(linear, linear.shortened()[0].zeros()[0]))[::-1]

    def gain(
        self, input: str | None = None, output: str | None = None, *, at: Level = None
    ) -> float | np.ndarray:
        """The steady-state (DC) gain, in the signals' own units. It is infinite for an integrator.

        Args:
            input: That from this input alone.
            output: That to this output alone.
            at: As for `poles`.

        Returns:
            A number for one input and one output, or else a matrix of outputs by inputs.

        Example:
            >>> model = pyident.BlockModel("poly(2), fopdt", values={"c2": 0.5, "gain": 3})
            >>> round(model.gain(at=2.0), 6)
            9.0
        """
        (column, row), linear = self._channel(input, output), self._linearised(at)
        rows = range(len(self.outputs)) if row is None else [row]
        columns = range(len(self.inputs)) if column is None else [column]
        gains = np.array([[linear.part(j, i).gain for j in columns] for i in rows])
        return float(gains[0, 0]) if gains.size == 1 else gains

    def time_constants(
        self, input: str | None = None, output: str | None = None, *, at: Level = None
    ) -> np.ndarray:
        """For each of `poles`, the seconds in which its motion falls to 37%.

        That is infinite for an integrator, and negative for an unstable pole.
        """
        rates = -self.poles(input, output, at=at, continuous=True).real
        return np.divide(1, rates, out=np.full(len(rates), np.inf), where=rates != 0)

    def to_continuous(
        self,
        input: str | None = None,
        output: str | None = None,
        *,
        at: Level = None,
        method: Literal["zoh", "tustin"] = "zoh",
    ) -> TransferFunction:
        """The continuous-time transfer function from one input to one output, with its dead time.

        Process blocks give their own. Of any other model, it is the one that gives the same
        samples under a held input.

        Args:
            input: Its name, where the model has several.
            output: Likewise.
            at: As for `poles`.
            method: "zoh" is exact, but no such form exists for a negative real pole or a long
                numerator. "tustin" is the bilinear approximation.

        Example:
            >>> model = pyident.BlockModel("tf(1,1,3)", values={"b1": 0.2, "f1": -0.9}, dt=2)
            >>> model.to_continuous()
            <TransferFunction u -> y: 2 exp(-4 s) / (18.98 s + 1)>
        """
        if method not in ("zoh", "tustin"):
            raise unknown("method", method, ("zoh", "tustin"))
        column, row = self._channel(input, output)
        if column is None or row is None:
            kind, names = ("input", self.inputs) if column is None else ("output", self.outputs)
            raise InputError(f"Name one of the model's {kind}s: {listed(names) or 'it has none'}.")
        found = self._stated_form(column, row, at) if method == "zoh" else None
        found = found or _converted(self._linearised(at).part(column, row), method)
        return replace(found, input=self.inputs[column], output=self.outputs[row])

    def _channel(self, input: str | None, output: str | None) -> tuple[int | None, int | None]:
        """The place of each; None where several are meant."""
        places: list[int | None] = []
        for kind, name, names in (("input", input, self.inputs), ("output", output, self.outputs)):
            if name is not None and name not in names:
                raise unknown(kind, name, names, "the model")
            places.append(names.index(name) if name is not None else None if names[1:] else 0)
        return places[0] if self.inputs else None, places[1]


def _poles(linear: Linearised) -> np.ndarray:
    poles = _without_memory(linear, linear.poles[np.abs(linear.poles) > _AT_THE_ORIGIN])
    return np.where(np.abs(poles - 1) < ON_THE_UNIT_CIRCLE, 1, poles)


def _without_memory(linear: Linearised, roots: np.ndarray) -> np.ndarray:
    """A state that only remembers, as a stuck valve's does, is a pole and a zero at 1."""
    held = np.count_nonzero(np.abs(linear.poles - 1) < ON_THE_UNIT_CIRCLE)
    if not held or linear.d.size != 1 or np.isinf(linear.gain):
        return roots
    return roots[np.argsort(np.abs(roots - 1))[held:]]


def _converted(linear: Linearised, method: str) -> TransferFunction:
    """By way of its poles and zeros, which keeps a long dead time out of every matrix."""
    short, removed = linear.shortened()
    if short.is_zero:
        return TransferFunction(np.zeros(1), np.ones(1))
    zeros, lag = short.zeros()
    zeros, poles = _without_memory(short, zeros), _poles(short)
    # G(z) = factor·Π(z − zeros)/Π(z − poles)·z^−delay, with one zero fewer than poles or as many.
    order = max(len(poles), len(zeros))
    proper = int(lag > 0 and len(zeros) < order)
    zeros, delay = np.pad(zeros, (0, order - proper - len(zeros))), float(lag + removed - proper)
    w = 0.37 / max(short.memory, 1.0)  # any frequency serves to find a factor
    value = linear.response(np.array([w / linear.dt]))[0, 0, 0] * np.exp(1j * w * delay)
    if method == "tustin":
        s, roots = 2j * np.tan(w / 2), _bilinear(zeros, np.pad(poles, (0, order - len(poles))))
    else:
        if order > len(poles) or np.any((poles.real < 0) & (np.abs(poles.imag) < 1e-9)):
            cause = "a numerator longer than" if order > len(poles) else "a negative real root in"
            raise InputError(
                f"The model has {cause} its denominator, so no continuous-time system of its order "
                'gives the same samples. Give method="tustin", or fit a process model.'
            )
        z = np.exp(1j * w)
        value *= np.prod(z - poles) / np.prod(z - zeros)
        own, unit_value, ahead = _unheld(zeros, poles, 1j * w, may_lead=delay > 0)
        s, roots, value, delay = 1j * w, (own, np.log(poles)), value * unit_value, delay - ahead
    num, den = (np.atleast_1d(np.poly(each / linear.dt)).real for each in roots)
    den /= np.trim_zeros(den, "b")[-1]
    num *= (value * np.polyval(den, s / linear.dt) / np.polyval(num, s / linear.dt)).real
    return TransferFunction(num, den, float(delay * linear.dt))


def _bilinear(zeros: np.ndarray, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if np.any(np.abs(poles + 1) < 1e-9):
        raise InputError("The model has a pole at −1, which has no continuous-time form.")
    finite = zeros[np.abs(zeros + 1) > 1e-6]
    mapped = np.append(2 * (finite - 1) / (finite + 1), [2.0] * (len(poles) - len(zeros)))
    return mapped, 2 * (poles - 1) / (poles + 1)


def _unheld(
    zeros: np.ndarray, poles: np.ndarray, s: complex, may_lead: bool
) -> tuple[np.ndarray, complex, float]:
    """The system whose samples under a hold have these roots: its zeros, and its value at s.

    Time counts samples. A direct term after a delay is most often the part of a sample by which
    the dead time is shorter; that part is the third result.
    """
    from scipy.linalg import expm, logm
    from scipy.optimize import brentq

    # First-order sections in series keep close poles apart, as a polynomial would not.
    size = len(poles)
    system, out = np.eye(size + 1, dtype=complex), np.eye(size + 1, dtype=complex)[size]
    for i, pole in enumerate(poles):
        system[i] = out
        system[i, i] = pole
        if i < len(zeros):
            out = out + (pole - zeros[i]) * np.eye(size + 1)[i]
        else:
            out = np.eye(size + 1, dtype=complex)[i]
    rates, ahead = logm(system), 0.0

    def step_response(time: float) -> float:
        return float((out @ expm(rates * time))[size].real)

    if may_lead and size == len(zeros) > 0 and step_response(-1.0) < 0:
        ahead = -brentq(step_response, -1.0, 0.0, xtol=1e-14)
        out = np.append((out @ expm(-rates * ahead))[:size], 0)
    a, b, c, d = rates[:size, :size], rates[:size, size:], out[None, :size], out[None, size:]
    own = np.linalg.eigvals(invariant_zeros(a, b, c, d))
    value = (c @ np.linalg.solve(s * np.eye(size) - a, b) + d).item()
    # Rounding turns zeros at infinity into far ones, which together have no effect.
    own = _by_size(own)
    effects = np.abs(np.cumprod(1 - 1j * np.pi / (own[::-1] + 1e-100)) - 1)
    return own[: len(own) - 1 - np.flatnonzero(effects < 1e-6).max(initial=-1)], value, ahead


def _by_size(roots: np.ndarray) -> np.ndarray:
    roots = roots.astype(complex)
    return roots[np.lexsort((roots.imag, np.abs(roots)))]


def _written(polynomial: np.ndarray) -> str:
    terms = [
        (f"{value:.4g}" + ("", " s", f" s^{power}")[min(power, 2)]).replace("1 s", "s", value == 1)
        for power, value in reversed(list(enumerate(polynomial[::-1].tolist())))
        if value
    ]
    text = " + ".join(terms).replace("+ -", "- ") or "0"
    return f"({text})" if terms[1:] or "s" in text else text
