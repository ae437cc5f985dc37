"""A structure laid out for given signals: its nodes, its one parameter vector, and its steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyident._support.errors import InputError
from pyident.engine.step import Step, column
from pyident.models.blocks.base import Block, Values
from pyident.models.blocks.simulation import block_step, respond
from pyident.models.cache import by_structure
from pyident.models.noise import Noise, Shared, coefficients, predictor
from pyident.models.parameters import Parameter
from pyident.models.structure import Chain
from pyident.models.wiring import Placed, Sum, Wiring, bracketed

# What each wire carries, by its number.
Wires = Sequence[Any] | Mapping[int, Any]


@dataclass(frozen=True, eq=False)
class Node(Placed):
    """A placed block, with the positions of its numbers in p and of its states in x.

    An offset that another block makes up for has no position, and is 0.
    """

    index: dict[str, int]
    states: range

    @cached_property
    def roles(self) -> dict[str, str]:
        return {each.name: each.role for each in self._declared}

    @cached_property
    def lines(self) -> int:
        """How many delay lines the block has."""
        values = self.block.defaults()
        return len(self.block.input_lags(values, 1.0)) or int(
            self.block.lag(values, 1.0) is not None
        )

    @cached_property
    def _declared(self) -> Sequence[Parameter]:
        return self.block.parameters()

    def values(self, p: Any) -> Values:
        return {name: p[self.index[name]] if name in self.index else 0.0 for name in self.roles}

    def assign(self, p: np.ndarray, values: Values) -> None:
        for name, value in values.items():
            if name in self.index:
                p[self.index[name]] = value

    def having(self, role: str, signal: int | None = None) -> list[str]:
        """The parameters of one role that have a position; perhaps only those of one output."""
        return [
            each.name
            for each in self._declared
            if each.role == role and each.name in self.index and signal in (None, each.signal)
        ]

    def input(self, wires: Wires) -> np.ndarray:
        """What flows in: (N,) for one signal."""
        totals = [total(each, wires) for each in self.inputs]
        return totals[0] if len(totals) == 1 else np.column_stack(totals)

    def respond(self, p: np.ndarray, u: np.ndarray, dt: float) -> list[np.ndarray]:
        return list(respond(self.block, self.values(p), u, dt).reshape(len(u), -1).T)


def total(wires: Sum, signals: Wires) -> Any:
    return sum((signals[wire] for wire in wires[1:]), signals[wires[0]])


class Network:
    """Made by `network`, which keeps it, and so all that is derived from it, for the next use.

    p holds the `declared` parameters and constants. `noise_filters` gives, for each output, the
    positions of the coefficients of C and of D.
    """

    def __init__(
        self,
        structure: Chain,
        noise: Noise | None,
        inputs: Sequence[str],
        outputs: Sequence[str],
        dt: float,
    ) -> None:
        self.structure, self.noise, self.dt = structure, noise, dt
        self.inputs, self.outputs = tuple(inputs), tuple(outputs)
        wiring = Wiring.of(structure, inputs, outputs)
        self.sums = wiring.sums
        self.declared: list[Parameter] = []
        self.nodes: list[Node] = []
        self._positions: dict[str, int] = {}
        tied, levelled = self._tied(wiring), _levelled(wiring)
        for placed in wiring.placed:
            self._add(placed, tied[0].path if placed in tied else None, levelled)
        names, self.noise_filters = coefficients(noise, outputs, len(self.declared))
        self.declared += [Parameter(name, 0.0) for name in names]
        if tied:
            node = self.nodes[wiring.placed.index(tied[0])]
            shared = [node.index[name] for name in node.block.denominator()]
            self.noise_filters = [(c, shared) for c, _ in self.noise_filters]
        self.producers = {wire: node for node in self.nodes for wire in node.outputs}
        self.names = [each.name for each in self.declared]

    def __reduce__(self) -> tuple[Any, ...]:
        return network, (self.structure, self.noise, self.inputs, self.outputs, self.dt)

    def defaults(self) -> np.ndarray:
        return np.array([each.value for each in self.declared], dtype=float)

    def with_noise(self, noise: Noise | None) -> "Network":
        return network(self.structure, noise, self.inputs, self.outputs, self.dt)

    def upstream(self, wires: Sum) -> list[Node]:
        """Every node that has a part in these wires."""
        reached, found = set(wires), []
        for node in reversed(self.nodes):
            if reached.intersection(node.outputs):
                reached.update(*node.inputs)
                found.append(node)
        return found[::-1]

    def sources(self, node: Node) -> set[int]:
        """The inputs that reach a node."""
        given = (wires for each in self.upstream(node.outputs) for wires in each.inputs)
        return {wire for wires in given for wire in wires if wire < len(self.inputs)}

    def signals(self, p: np.ndarray, u: np.ndarray, inner: bool = False) -> list[np.ndarray]:
        """What each wire carries, from a steady start, for inputs (N, nu).

        With `inner`, the last wires, which lead only to the outputs, are left out.
        """
        wires = list(u.T)
        last = max(wire for node in self.nodes for given in node.inputs for wire in given)
        for node in self.nodes:
            if inner and node.outputs[0] > last:
                break
            wires += node.respond(p, node.input(wires), self.dt)
        return wires

    @cached_property
    def step(self) -> Step:
        u, p = ca.SX.sym("u", len(self.inputs)), ca.SX.sym("p", len(self.declared))
        now, at_start = ca.vertsplit(u), ca.vertsplit(u)
        parts: dict[str, list[Any]] = {
            key: [] for key in ("x", "received", "x_next", "sent", "x_start", "fill", "lags")
        }
        meanings = []
        for node in self.nodes:
            own, numbers = block_step(node.block, self.dt), column(list(node.values(p).values()))
            x, _, _, received = own.symbols()
            given, first = (column([total(s, w) for s in node.inputs]) for w in (now, at_start))
            x_next, y, sent = own.function(x, given, numbers, received)
            x_start, fill = own.start(first, numbers)
            meanings.append(y)
            now += [ca.SX.sym("wire") for _ in node.outputs]
            at_start += ca.vertsplit(own.function(x_start, first, numbers, fill)[1])
            found = (x, received, x_next, sent, x_start, fill, own.lags(numbers))
            for collected, each in zip(parts.values(), found, strict=True):
                collected.append(each)
        stacked = {key: column(each) for key, each in parts.items()}
        wires = column(now[len(self.inputs) :]), column(meanings)
        return Step.of(u=u, p=p, y=[total(each, now) for each in self.sums], wires=wires, **stacked)

    @cached_property
    def predictor(self) -> Step:
        """Takes (u, y, observed). Its x is the step's, then the noise model's."""
        return predictor(self.step, self.noise_filters, self.growing)

    @cached_property
    def growing(self) -> list[list[int]]:
        """For each output, the states of the block that may be unstable."""
        found = []
        for wires in self.sums:
            nodes = [node for node in self.upstream(wires) if node.block.may_grow]
            if nodes and (len(nodes) > 1 or nodes[0].outputs[0] not in wires):
                raise InputError(
                    f'"{self.structure}" cannot be fitted or predicted: an output may have one '
                    "unstable block, and that must come last. With several inputs, write "
                    '"fopdt, fopdt(unstable)": the first block then joins them.'
                )
            found.append([state for node in nodes for state in node.states])
        return found

    def _add(self, placed: Placed, tied_at: str | None, levelled: set[int]) -> None:
        block, index = placed.block, {}
        for each in _checked_parameters(block):
            name = f"{placed.path}.{each.name}{bracketed(placed.tags)}"
            if each.role == "level":
                if placed.outputs[each.signal] not in levelled:
                    continue
                # One offset serves all the inputs that add up to an output.
                common = f"{placed.path}.{each.name}{bracketed(placed.tags[:1])}"
                name = name if common in self._positions else common
            elif tied_at is not None and each.name in block.denominator():
                name = f"{tied_at}.{each.name}"
            index[each.name] = self._position(replace(each, name=name))
        first = self.nodes[-1].states.stop if self.nodes else 0
        self.nodes.append(
            Node(**vars(placed), index=index, states=range(first, first + block.states))
        )

    def _position(self, parameter: Parameter) -> int:
        if parameter.name not in self._positions:
            self._positions[parameter.name] = len(self.declared)
            self.declared.append(parameter)
        return self._positions[parameter.name]

    def _tied(self, wiring: Wiring) -> list[Placed]:
        """The filters whose denominator the noise shares: the last that have one."""
        if not isinstance(self.noise, Shared):
            return []
        able = [placed for placed in wiring.placed if placed.block.denominator()]
        tied = [placed for placed in able if placed.path == able[-1].path]
        if len({len(placed.block.denominator()) for placed in tied}) != 1:
            raise InputError(
                f'noise="{self.noise}" needs tf blocks with one and the same nf above 0, which '
                f'"{self.structure}" lacks. Use arma(nc,nd) with other blocks.'
            )
        return tied


@by_structure
def network(
    structure: Chain, noise: Noise | None, inputs: Sequence[str], outputs: Sequence[str], dt: float
) -> Network:
    return Network(structure, noise, inputs, outputs, dt)


def _checked_parameters(block: Block) -> Sequence[Parameter]:
    declared = block.parameters()
    if not all(isinstance(each, Parameter) for each in declared):
        raise InputError(f"parameters() of {block} must return a list of pyident.Parameter.")
    if len({each.name for each in declared}) < len(declared):
        raise InputError(f"Two parameters of {block} have the same name.")
    return declared


def _levelled(wiring: Wiring) -> set[int]:
    """The wires that keep an offset: one in each sum whose level matters."""
    producers = {wire: placed for placed in wiring.placed for wire in placed.outputs}
    kept: set[int] = set()

    def supply(wires: Sum) -> bool:
        for wire in reversed(wires):
            if placed := producers.get(wire):
                own, signal = placed.block.parameters(), placed.outputs.index(wire)
                if any(each.role == "level" and each.signal == signal for each in own):
                    kept.add(wire)
                    return True
                if placed.block.input_offset == "passed" and supply(placed.inputs[0]):
                    return True
        return False

    particular = [each for each in wiring.placed if each.block.input_offset == "matters"]
    for wires in [*wiring.sums, *(given for each in particular for given in each.inputs)]:
        supply(wires)
    return kept
