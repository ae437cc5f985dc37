"""What drives an input: another component's output, a number, or a sum of them."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyident._support.errors import InputError
from pyident._support.names import unknown

# A component's name, and its port's.
Signal = tuple[str, str]

_OPERATOR = re.compile(r"\s+([+-])\s+")


@dataclass(frozen=True)
class Link:
    """A constant plus weighted signals, plus weighted links whose values pass through a table."""

    terms: tuple[tuple[float, Signal], ...] = ()
    constant: float = 0.0
    lookups: tuple[tuple[float, Mapping[float, float], "Link"], ...] = ()

    @classmethod
    def to(cls, signal: Signal) -> "Link":
        return cls(((1.0, signal),))

    @property
    def signals(self) -> set[Signal]:
        inner = (link.signals for _, _, link in self.lookups)
        return {signal for _, signal in self.terms}.union(*inner)

    @property
    def only(self) -> Signal | None:
        """The signal that it passes on unchanged, if it does no more than that."""
        is_plain = len(self.terms) == 1 and self.terms[0][0] == 1
        return self.terms[0][1] if is_plain and not (self.constant or self.lookups) else None

    def scaled(self, factor: float, offset: float = 0.0) -> "Link":
        return Link(
            tuple((factor * weight, signal) for weight, signal in self.terms),
            factor * self.constant + offset,
            tuple((factor * weight, table, link) for weight, table, link in self.lookups),
        )

    def looked_up(self, table: Mapping[float, float]) -> "Link":
        """A value that the table lacks stays as it is."""
        return Link(lookups=((1.0, table, self),))

    def substituted(self, of: Callable[[Signal], "Link"]) -> "Link":
        """With a link in place of each signal."""
        parts = [of(signal).scaled(weight) for weight, signal in self.terms]
        own = tuple((weight, table, link.substituted(of)) for weight, table, link in self.lookups)
        return Link(
            tuple(term for part in parts for term in part.terms),
            sum((part.constant for part in parts), self.constant),
            own + tuple(lookup for part in parts for lookup in part.lookups),
        )

    def value(self, of: Callable[[Signal], Any]) -> Any:
        """The sum, given each signal as a number or an array."""
        total = sum((weight * of(signal) for weight, signal in self.terms), self.constant)
        for weight, table, link in self.lookups:
            found = given = link.value(of)
            for source, target in table.items():
                found = found + (given == source) * (target - source)
            total = total + weight * found
        return total

    def reader(self, bus: memoryview, slots: Mapping[Signal, int]) -> Callable[[], float]:
        """A quick function that gives the present value, from every output's place on a bus."""
        if self.only:
            return partial(bus.__getitem__, slots[self.only])
        if self.lookups:
            return partial(self.value, lambda signal: bus[slots[signal]])
        terms = [(weight, slots[signal]) for weight, signal in self.terms]

        def read() -> float:
            total = self.constant
            for weight, slot in terms:
                total += weight * bus[slot]
            return total

        return read


def parse_link(text: str, known: Collection[str], kind: str, where: str) -> Link:
    """Read "a.y", "-a.y" or "a.y - 0.5 * b.y + 3", where `known` holds the valid names."""
    text = text.strip()
    if text in known:
        return Link.to(split_name(text))
    parts = ["+", *_OPERATOR.split(text)]
    terms, constant = [], 0.0
    for operator, term in zip(parts[::2], parts[1::2], strict=True):
        weight = 1.0 if operator == "+" else -1.0
        factor, _, rest = term.partition("*")
        if (number := _number(factor)) is not None:
            weight, term = weight * number, rest.strip()
        elif term.startswith("-"):
            weight, term = -weight, term[1:].strip()
        if term in known:
            terms.append((weight, split_name(term)))
        elif number is not None and not term:
            constant += weight
        else:
            hint = " In a sum, put spaces around + and -." if re.search(r"\w[+-]\w", term) else ""
            raise InputError(f"{unknown(kind, term, known, where)}{hint}")
    return Link(tuple(terms), constant)


def split_name(name: str) -> Signal:
    """At the first dot. Only a component inside a system has one in its name."""
    component, _, port = name.partition(".")
    return component, port


def full_name(signal: Signal) -> str:
    return ".".join(filter(None, signal))  # a root system has no name


def _number(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) else None
