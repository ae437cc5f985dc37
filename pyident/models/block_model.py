"""A model made of blocks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyident._support.errors import InputError
from pyident._support.text import as_float
from pyident.data.dataset import Dataset, Names, as_names, sample_time
from pyident.engine.filters import filtered, impulse
from pyident.engine.residuals import predictor_inputs
from pyident.engine.run import State, begin, run
from pyident.engine.step import Step
from pyident.engine.system import Port
from pyident.models.arguments import input_level
from pyident.models.blocks.process import ProcessBlock
from pyident.models.blocks.simulation import block_step
from pyident.models.initial import visited_state
from pyident.models.intersample import OnLinearInputs
from pyident.models.linear_analysis import Level, TransferFunction
from pyident.models.linearised import Linearised, settling_samples
from pyident.models.model import Model
from pyident.models.network import Network, Node, network
from pyident.models.noise import Noise
from pyident.models.parameters import Parameter, resolve
from pyident.models.structure import Chain, Composite, Median, Structure
from pyident.models.text import parse_noise, parse_structure

# The first samples that set an unstable model's state. Over more, its free run would leave them.
_UNSTABLE_INIT = 8


class BlockModel(Model):
    """A structure with numbers: as `fit` returns it, or written by hand.

    Args:
        structure: The blocks, as text or as objects.
        dt: The sample time, in seconds.
        values: Parameters and constants, by any unique ending of their names. The others keep
            their blocks' defaults.
        noise: A noise model, such as "arma(1,1)".
        inputs: The inputs' names.
        outputs: The outputs' names.
        units: Units by signal name.

    Example:
        >>> model = pyident.BlockModel("fopdt", values={"gain": 2, "tau": 30})
        >>> model.simulate([1.5, 1.5])
        array([3., 3.])
    """

    kind = "blocks"
    version = 2

    _internals = frozenset(("network", "p", "assemble", "committee", "recurrent"))

    network: Network
    _constants: dict[str, float]

    def __init__(
        self,
        structure: "str | Structure",
        *,
        dt: float = 1.0,
        values: Mapping[str, float] | None = None,
        noise: str | Noise | None = None,
        inputs: Names = "u",
        outputs: Names = "y",
        units: Mapping[str, str] | None = None,
    ) -> None:
        names = as_names(inputs), as_names(outputs)
        if not all(names) or len({*names[0], *names[1]}) < len(names[0] + names[1]):
            raise InputError("A model needs inputs and outputs, each with a name of its own.")
        layout = network(parse_structure(structure), parse_noise(noise), *names, sample_time(dt))
        ins, outs = ([Port(name, (units or {}).get(name, "")) for name in each] for each in names)
        numbers = _changed(layout.declared, values or {})
        _require_meaning(layout, numbers)
        self._fill(layout, numbers, ins, outs, None)

    @classmethod
    def assemble(
        cls,
        layout: Network,
        numbers: Sequence[Parameter],
        input_ports: Sequence[Port],
        output_ports: Sequence[Port],
        covariance: np.ndarray | None = None,
    ) -> "BlockModel":
        """For estimators: `numbers` stand for the network's declared parameters and constants."""
        model = cls.__new__(cls)
        model._fill(layout, numbers, input_ports, output_ports, covariance)
        return model

    @classmethod
    def committee(cls, members: Sequence["BlockModel"]) -> "BlockModel":
        """The median of models that have the same signals. Their noise models are left out."""
        first, chains = members[0], [each.structure for each in members]
        parts = (chain.parts[0] if len(chain.parts) == 1 else chain for chain in chains)
        layout = network(Chain(Median(*parts)), None, first.inputs, first.outputs, first.dt)
        given = [(node, each) for each in members for node in each.network.nodes]
        numbers = list(layout.declared)
        for node, (own, member) in zip(layout.nodes, given, strict=False):
            for name, i in node.index.items():
                number = member._numbers[own.index[name]]
                numbers[i] = replace(number, name=numbers[i].name, std=np.nan)
        return cls.assemble(layout, numbers, first.input_ports, first.output_ports)

    def _fill(
        self,
        layout: Network,
        numbers: Sequence[Parameter],
        input_ports: Sequence[Port],
        output_ports: Sequence[Port],
        covariance: np.ndarray | None,
    ) -> None:
        parameters = [each for each in numbers if each.role != "constant"]
        constants = {each.name: each.value for each in numbers if each.role == "constant"}
        super().__init__(
            layout.dt, input_ports, output_ports, parameters, covariance,
            network=layout, _constants=constants,
        )  # fmt: skip

    @property
    def structure(self) -> Chain:
        return self.network.structure

    @property
    def noise(self) -> Noise | None:
        return self.network.noise

    @property
    def constants(self) -> dict[str, float]:
        return dict(self._constants)

    @cached_property
    def members(self) -> tuple["BlockModel", ...]:
        """Of a `median`, each member as a model of its own. Any other model has none."""
        nodes, found = iter(self.network.nodes), []
        for part in self.structure.members:
            layout = network(part, None, self.inputs, self.outputs, self.dt)
            numbers = list(layout.declared)
            for own, node in zip(layout.nodes, nodes, strict=False):
                for name, i in own.index.items():
                    numbers[i] = replace(self._numbers[node.index[name]], name=numbers[i].name)
            found.append(self.assemble(layout, numbers, self.input_ports, self.output_ports))
        return tuple(found)

    @property
    def recurrent(self) -> bool:
        return any(block.recurrent for block in self.structure.blocks())

    def with_values(self, values: Mapping[str, float]) -> "BlockModel":
        numbers = _changed([replace(each, std=np.nan) for each in self._numbers], values)
        _require_meaning(self.network, numbers)
        changed = self.assemble(self.network, numbers, self.input_ports, self.output_ports)
        return changed.with_cautions(self.cautions)

    def stepping(self, predictor: bool = False) -> tuple[Step, np.ndarray]:
        return self.network.predictor if predictor else self.network.step, self.p

    @cached_property
    def p(self) -> np.ndarray:
        """The parameters and the constants, laid out as the network's nodes expect them."""
        p = np.array([each.value for each in self._numbers], dtype=float)
        p.flags.writeable = False
        return p

    def on(self, recording: Dataset) -> Any:
        return OnLinearInputs(self, recording) if recording.linear_inputs else self

    def follow(
        self, u: np.ndarray, y: np.ndarray, init: int, steps: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """An unstable model has no free run. The least gain that is stable holds it to the data."""
        if not (len(u) and any(self.network.growing)):
            return super().follow(u, y, init, steps)
        first = y[:_UNSTABLE_INIT]
        rows, plain = predictor_inputs(u, y), self.network.with_noise(None).predictor

        def outputs(step: Step, rows: np.ndarray) -> np.ndarray:
            state = self._start(u[: len(first)], first)
            state.x = np.append(state.x, np.zeros(step.nx - len(state.x)))
            return run(step, self.p[: step.function.numel_in(2)], rows, state)

        predicted = outputs(self.network.predictor, rows)
        for i, weights in enumerate(
            self._innovation_impulses(min(steps, len(u))) if steps > 1 else ()
        ):
            innovations = np.nan_to_num(y[:, i] - predicted[:, i])
            predicted[1:, i] -= np.convolve(innovations[:-1], weights[1:])[: len(u) - 1]
        return outputs(plain, rows), predicted

    def _innovation_impulses(self, length: int) -> Iterator[np.ndarray]:
        """For each output, what an innovation adds to it. The observer mirrors unstable poles."""
        step, p = self.stepping()
        a = Linearised.of(step, p, np.array([port.start for port in self.input_ports]), self.dt).a
        for states, (c, d) in zip(self.network.growing, self._noise_polynomials, strict=True):
            poles = np.linalg.eigvals(a[np.ix_(states, states)])
            poles = poles[np.abs(poles) > 1]
            num, den = (
                np.convolve([1, *c], np.poly(1 / poles).real),
                np.convolve([1, *d], np.poly(poles).real),
            )
            yield filtered(num, den, impulse(length))

    def _start(self, u: np.ndarray, first: np.ndarray) -> State:
        if not (len(u) and first.size):
            return super()._start(u, first)
        if self.members:
            own = [each._start(u, first) for each in self.members]
            lines = [line for each in own for line in each.lines]
            return State(np.concatenate([each.x for each in own]), lines)
        if not self.recurrent:
            return super()._start(u, first)
        step, p = self.stepping()
        home = begin(step, p, u[0], 1).x
        for node in self.network.nodes:
            home[node.states] *= not node.block.recurrent
        return visited_state(step, p, u, first, self.input_ports + self.output_ports, home)

    @cached_property
    def _numbers(self) -> list[Parameter]:
        return [
            replace(each, value=self._constants[each.name])
            if each.role == "constant"
            else self.parameters[each.name]
            for each in self.network.declared
        ]

    @property
    def _noise_polynomials(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(self.p[c], self.p[d]) for c, d in self.network.noise_filters]

    def _resting_samples(self, level: np.ndarray) -> int:
        return 0  # blocks start there

    def _settling_samples(self, outputs: Callable[[int], np.ndarray]) -> int:
        step, p = self.stepping()
        lengths = int(step.line_lengths(p).sum()) + step.nx
        return settling_samples(outputs, min(max(256, 4 * lengths), 10_000_000), 2**18)

    def _stated_form(self, column: int, row: int, at: Level) -> TransferFunction | None:
        if not (series := self._process_series(column, row)):
            return None
        num, den, delay = self._product(series, input_level(self, at))
        size = np.trim_zeros(den, "b")[-1]
        return TransferFunction(num / size, den / size, delay)

    def _process_series(self, column: int, row: int) -> list[Node]:
        """The blocks on the way, where they are process blocks and curves, one after another."""
        net = self.network
        nodes = [node for node in net.upstream(net.sums[row]) if column in net.sources(node)]
        carried = [column, *(wire for node in nodes for wire in node.outputs)]
        sums = [*(node.inputs[0] for node in nodes), net.sums[row]]
        in_series = all(
            {*given} & {*carried} == {w} for given, w in zip(sums, carried, strict=False)
        )
        dynamic = [node.block for node in nodes if not (node.block.static or is_valve(node))]
        suited = dynamic and all(isinstance(block, ProcessBlock) for block in dynamic)
        return nodes if in_series and suited else []

    def _product(
        self, series: Sequence[Node], level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Their numerator, denominator and dead time, with the curves' slopes at these inputs."""
        num: np.ndarray = np.ones(1)
        den, delay = num, 0.0
        for node in series:
            values = node.values(self.p)
            if isinstance(node.block, ProcessBlock):
                top, bottom = node.block.continuous(values)
                num, den = np.polymul(num, top), np.polymul(den, bottom)
                delay += float(values["delay"])
            elif not is_valve(node):
                u = node.input(self.network.signals(self.p, level[None]))
                p = np.array(list(values.values()))
                num = num * Linearised.of(block_step(node.block, self.dt), p, u, self.dt).d.item()
        return num, den, delay

    def _document(self) -> dict[str, Any]:
        parts = [_tree(part) for part in self.structure.parts]
        return {"structure": parts, "constants": self.constants}


def is_valve(node: Node) -> bool:
    """One that sticks, or has play, follows every large move, and so counts as a gain of 1."""
    return node.block.keyword in ("backlash", "stiction")


def _tree(part: Structure) -> dict[str, Any]:
    if isinstance(part, Composite):
        return {"type": part.keyword, "parts": [_tree(each) for each in part.parts]}
    return {"type": part.name(), "options": part.options()}


def _changed(numbers: Sequence[Parameter], values: Mapping[str, float]) -> list[Parameter]:
    by_name = {each.name: each for each in numbers}
    for given, value in values.items():
        old = by_name[resolve(given, by_name)]
        number = as_float(value)
        if np.isnan(number) or (np.isinf(number) and old.role != "constant"):
            raise InputError(f"{given} must be a finite number, not {value!r}.")
        by_name[old.name] = replace(old, value=number)
    return list(by_name.values())


def _require_meaning(layout: Network, numbers: Sequence[Parameter]) -> None:
    """The blocks' own bounds hold always; those that a user gave to a fit do not."""
    for each, declared in zip(numbers, layout.declared, strict=True):
        if not declared.lower <= each.value <= declared.upper:
            raise InputError(
                f"{each.name} must lie from {declared.lower:g} to {declared.upper:g}, "
                f"not at {each.value:g}."
            )
