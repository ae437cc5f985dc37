"""The unscented Kalman filter, for an FMU with no twin whose continuous states can be set."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyident._support.errors import InputError, RunError
from pyident._support.names import listed
from pyident.cosim.components.dynamics import Extras, OnlineModel, settling
from pyident.cosim.components.uncertainty import NoiseLevels, declared
from pyident.data.units import Conversion
from pyident.engine.system import Port
from pyident.estimate.source import Subject
from pyident.fmi.compatibility import obstacle
from pyident.fmi.description import OUTPUT_STATE
from pyident.fmi.instance import Instance
from pyident.fmi.worker import serve
from pyident.fmi.worker.jobs import run_job
from pyident.models.kalman import Belief, square_root
from pyident.plants.plant import Plant

_SPREAD = np.sqrt(3)  # standard deviations, which matches a Gaussian's fourth moment
_DIFFERENCE = 1e-3
_TEST_SAMPLES, _AGREEMENT = 30, 1e-2


@dataclass(frozen=True, eq=False, kw_only=True)
class FmuDynamics(OnlineModel):
    """Each point gets a fresh instance, since most parameters can be set only before a run."""

    plant: Plant
    extras: Extras

    @classmethod
    def of(cls, source: Subject, extras: Extras) -> "FmuDynamics":
        plant = source.plant
        if plant is None:
            raise InputError("The unscented filter is for an FMU. Leave method out for a model.")
        description = plant.archive.description
        if description.states and not description.state_names:
            raise _no_filter(plant, "it does not say which variables are its states")
        if plant.runs_by == "cs" and obstacle(plant.archive, "me") is None:
            plant = plant.with_settings(interface="me")
        names = [name.removeprefix(OUTPUT_STATE) for name in description.state_names]
        states = [plant.port(name) if name in plant.variables else Port(name) for name in names]
        dynamics = cls(
            source=source,
            inputs=extras.inputs,
            named=dict(enumerate([*states, *extras.ports])),
            states=tuple(names),
            plant=plant,
            extras=extras,
        )
        try:
            dynamics._in_worker(dynamics._check)
        except RunError as error:
            raise _no_filter(plant, "it fails when it starts from given states", error) from None
        return dynamics

    @property
    def uncertain(self) -> list[int]:
        return list(self.named)

    @cached_property
    def is_late(self) -> bool:
        """Whether the plant shows an input's direct effect only in the next sample."""
        source = self.source
        ports = ([port.name for port in each] for each in (source.inputs, source.outputs))
        return source.plant is not None and not source.plant.on_time(*ports).is_immediate

    @property
    def direct(self) -> np.ndarray:
        every, passing = self.plant.inputs, self.plant.feedthrough
        names = {name for port in self.source.outputs for name in passing.get(port.name, every)}
        return np.array([port.name in names and not self.is_late for port in self.inputs])

    def start(self, u: np.ndarray) -> np.ndarray:
        return self._in_worker(partial(self._start, u))

    def at(self, points: np.ndarray, u: np.ndarray, k: int, advance: bool) -> np.ndarray:
        """For each row x, the row y at sample k; with `advance`, y and then x_next."""
        return self._in_worker(partial(self._at, points, u, k, advance))

    def linearised(self, x: np.ndarray, u: np.ndarray, k: int) -> list[np.ndarray]:
        sizes = _DIFFERENCE * np.where(x != 0, np.abs(x), 1e-3)
        low, high = np.array([declared(port) for port in self.named.values()]).T
        points = np.clip(np.vstack([x, x + np.diag(sizes), x - np.diag(sizes)]), low, high)
        rows, n = self.at(points, u, k, advance=True), len(x)
        slopes = (rows[1 : n + 1] - rows[n + 1 :]).T / np.diag(points[1 : n + 1] - points[n + 1 :])
        return [rows[0, -n:], rows[0, :-n], slopes[-n:], slopes[:-n]]

    def _in_worker(self, work: Any) -> Any:
        if serve.state.is_worker:
            return work()
        label = f"The filter's run of {self.plant.name}"
        return run_job(partial(_without_buffer, work), timeout=self.plant.timeout, label=label)[0]

    def _start(self, u: np.ndarray) -> np.ndarray:
        added = np.array([port.start for port in self.extras.ports])
        with self._open(added, u, 0, None) as instance:
            for _ in range(self._settling):
                instance.advance()
            return np.concatenate([instance.get()[len(self.source.outputs) :], added])

    def _at(self, points: np.ndarray, u: np.ndarray, k: int, advance: bool) -> np.ndarray:
        rows, ny, extras = [], len(self.source.outputs), self.extras
        for own, added in zip(*np.hsplit(points, [len(self.states)]), strict=True):
            with self._open(added, u, k + self._settling, own) as instance:
                row = [self._read(instance) + extras.to_outputs @ added]
                if advance:
                    instance.advance()
                    row += [instance.get()[ny:], added * extras.lasting]
            rows.append(np.concatenate(row))
        return np.array(rows)

    def _read(self, instance: Instance) -> list[float]:
        pairs = zip(self._units[1], instance.get(), strict=False)
        return [convert.inverse(value) for convert, value in pairs]

    def _driven(self, added: np.ndarray, u: np.ndarray) -> list[float]:
        values = self.extras.from_inputs @ u + self.extras.to_inputs @ added
        return [convert(value) for convert, value in zip(self._units[0], values, strict=True)]

    @cached_property
    def _units(self) -> list[list[Conversion]]:
        """From those of the input ports and of the output ports to the plant's own."""
        found, sides = self.source.conversions, (self.source.inputs, self.source.outputs)
        return [[found.get(port.name, Conversion()) for port in ports] for ports in sides]

    @cached_property
    def _settling(self) -> int:
        return settling(self.source)

    def _open(self, added: np.ndarray, u: np.ndarray, k: int, own: np.ndarray | None) -> Instance:
        source, extras, description = self.source, self.extras, self.plant.archive.description
        values = dict(zip(extras.parameters, added.tolist(), strict=False))
        origin = description.start_time
        if source.start_time is not None:
            origin = source.start_time - self._settling * source.dt
        held = {name: values.pop(name) for name in self.plant.inputs if name in values}
        return self.plant.with_parameters(values).open(
            source.dt,
            [*(port.name for port in source.inputs), *held],
            [*(port.name for port in source.outputs), *description.state_names],
            [*self._driven(added, u), *held.values()],
            time=origin + k * source.dt,
            states=None if own is None else own.tolist(),
        )

    def _check(self) -> None:
        """A run that starts afresh in each sample must follow one that does not."""
        added, rng = np.array([port.start for port in self.extras.ports]), np.random.default_rng(0)
        centre, ny = self.operating_point, len(self.source.outputs)
        low, high = np.reshape([declared(port) for port in self.inputs], (-1, 2)).T
        moves = rng.uniform(-0.1, 0.1, (_TEST_SAMPLES, len(centre)))
        inputs = np.clip(centre + moves * np.where(centre != 0, centre, 10), low, high)
        held = [added[at] for at, n in enumerate(self.extras.parameters) if n in self.plant.inputs]
        whole, pieces = [], []
        with self._open(added, centre, 0, None) as instance:
            for k, u in enumerate(inputs):
                own = np.array(instance.get()[ny:])
                instance.set([*self._driven(added, u), *held])
                instance.advance()
                whole.append(instance.get())
                try:
                    with self._open(added, u, k, own) as fresh:
                        fresh.advance()
                        pieces.append(fresh.get())
                except InputError as error:
                    raise _no_filter(self.plant, "its states cannot be set", error) from None
        room = _AGREEMENT * np.ptp(whole, axis=0) + 1e-5 * np.abs(whole).max(axis=0)
        names = [*(port.name for port in self.source.outputs), *self.states]
        if len(off := np.flatnonzero(np.abs(np.subtract(whole, pieces)).max(axis=0) > room)):
            raise _no_filter(
                self.plant,
                f"setting its continuous states does not restore {listed(names[i] for i in off)}. "
                "It has more memory than those, such as a delay or a switch",
            )


def _without_buffer(work: Any, buffer: Any) -> Any:
    return work()


def _no_filter(plant: Plant, reason: str, detail: object = "") -> InputError:
    return InputError(
        f"No filter can run on the binary of {plant.name}: {reason}. Fit a model to it, and give "
        f"that to the filter. {detail}".strip()
    )


class Unscented:
    """A `Recursion` on sigma points. Its covariances are sums of squares, and so stay sound.

    They are taken from central differences, as in Nørgaard, Poulsen and Ravn (2000).
    """

    def __init__(self, dynamics: FmuDynamics, uncertainty: NoiseLevels) -> None:
        self._dynamics, self._uncertainty, self._k = dynamics, uncertainty, 0

    def start(self, u: np.ndarray) -> None:
        self.x, self.covariance = self._uncertainty.at_start(self._dynamics.start(u))
        self._last = u

    def correct(self, u: np.ndarray, y: np.ndarray, observed: np.ndarray) -> Belief:
        u, root = self._last if self._dynamics.is_late else u, square_root(self.covariance)
        expected, slopes, bends = self._transformed(self.x, root, u, advance=False)
        seen, noise = np.flatnonzero(observed), self._uncertainty.noise
        rest = bends[seen] @ bends[seen].T + np.diag(noise[seen] ** 2)
        factor = np.linalg.cholesky(slopes[seen] @ slopes[seen].T + rest)
        whitened = np.linalg.solve(factor, y[seen] - expected[seen])
        innovations, variances = np.zeros(len(y)), np.ones(len(y))
        innovations[seen], variances[seen] = whitened * np.diag(factor), np.diag(factor) ** 2
        # In units of the root's columns, the state is standard normal before this correction.
        change = np.linalg.solve(factor, slopes[seen]).T @ whitened
        information = np.eye(len(root)) + slopes[seen].T @ np.linalg.solve(rest, slopes[seen])
        left = np.linalg.inv(np.linalg.cholesky(information)).T
        x = np.clip(self.x + root @ change, self._uncertainty.low, self._uncertainty.high)
        root, y_variances = root @ left, np.sum((slopes @ left) ** 2, axis=1)
        y_hat = expected + slopes @ change
        return Belief(innovations, variances, x, root @ root.T, y_hat, y_variances, None)

    def predict(self, belief: Belief, u: np.ndarray) -> np.ndarray:
        root, n = square_root(belief.covariance), len(belief.x)
        self.x, slopes, bends = (part[-n:] for part in self._transformed(belief.x, root, u, True))
        self.covariance = slopes @ slopes.T + bends @ bends.T + np.diag(self._uncertainty.walk**2)
        self._k, self._last = self._k + 1, u
        return root @ slopes.T

    def _transformed(
        self, x: np.ndarray, root: np.ndarray, u: np.ndarray, advance: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The results' mean, and the linear and the curved parts of their spread, by column."""
        low, high = self._uncertainty.low, self._uncertainty.high
        x = np.clip(x, low, high)
        up, down = (_room(x, side * root, low, high) for side in (1, -1))
        points = np.clip(np.vstack([x, x + (root * up).T, x - (root * down).T]), low, high)
        centre, *sides = np.split(self._dynamics.at(points, u, self._k, advance), [1, len(x) + 1])
        above, below = (each.T - centre.T for each in sides)
        slopes = (above - below) / np.maximum(up + down, 1e-6)
        # Beside a bound the points lie unevenly, and show only the slope.
        curvature = (above + below) / _SPREAD**2 * (up + down == 2 * _SPREAD)
        return centre[0] + curvature.sum(axis=1) / 2, slopes, curvature / np.sqrt(2)


def _room(x: np.ndarray, directions: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How far a sigma point can go along each column."""
    gaps = np.where(directions > 0, (high - x)[:, None], (x - low)[:, None])
    far = np.full(directions.shape, _SPREAD)
    np.divide(gaps, np.abs(directions), out=far, where=np.abs(directions) * _SPREAD > gaps)
    return far.min(axis=0)
