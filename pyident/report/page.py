"""A report: sections of text, tables and figures, in one HTML file that needs nothing else."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from pyident import __version__
from pyident._support.files import PathLike, write_text
from pyident._support.findings import Finding, as_finding
from pyident._support.text import cell, is_numeric
from pyident.report.figures import as_data_uri, canvas

# A header and rows, which a report and the command line can both show.
Table = tuple[list[str], list[list[Any]]]


@dataclass
class Section:
    """A titled part of a report. All text is taken as plain text, never as markup."""

    title: str
    items: list[dict[str, Any]] = field(default_factory=list, repr=False)

    def text(self, paragraph: str) -> "Section":
        return self._add("text", text=paragraph)

    def heading(self, title: str) -> "Section":
        return self._add("heading", text=title)

    def findings(self, findings: Iterable[str]) -> "Section":
        """The serious ones come first, and are marked; notes come last."""
        found = sorted(map(as_finding, dict.fromkeys(findings)), key=_rank)
        return self._add("findings", findings=found) if found else self

    def code(self, text: str) -> "Section":
        return self._add("code", text=text)

    def facts(self, values: Mapping[str, Any]) -> "Section":
        """Labelled values, one a line."""
        return self._add("facts", pairs=[(label, cell(each)) for label, each in values.items()])

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[Any]],
        caption: str = "",
        *,
        highlight: Iterable[int | tuple[int, int]] = (),
        folded: bool = False,
    ) -> "Section":
        """`highlight` holds rows or (row, column) cells. A `folded` table opens on a click."""
        body = [[cell(value) for value in row] for row in rows]
        return self._add(
            "table",
            header=[cell(title) for title in header],
            rows=body,
            numeric=[is_numeric([row[index] for row in body]) for index in range(len(header))],
            caption=caption,
            highlight=set(highlight),
            folded=folded,
        )

    @contextmanager
    def figure(
        self,
        panels: int = 1,
        caption: str = "",
        *,
        columns: int = 1,
        height: float | Sequence[float] = 2.2,
        sharex: bool = False,
    ) -> Iterator[list[Any]]:
        """Give a list of matplotlib axes to draw on. `height` is in inches, for each row."""
        with canvas(panels, columns=columns, height=height, sharex=sharex) as axes:
            yield axes
            self._add("figure", source=as_data_uri(axes), caption=caption)

    def html(self) -> str:
        """The section by itself, in the notebook's own style."""
        return str(_template().module.short_form(self))

    def _add(self, kind: str, **content: Any) -> "Section":
        self.items.append({"kind": kind, **content})
        return self


@dataclass
class Report:
    """One page. The warnings come first, whenever they were added."""

    title: str
    subtitle: str = ""
    warnings: Sequence[str] = ()
    sections: list[Section] = field(default_factory=list, repr=False)

    def section(self, title: str) -> Section:
        """Start a new section at the end."""
        self.sections.append(Section(title))
        return self.sections[-1]

    def add(self, *sections: Section) -> "Report":
        self.sections.extend(sections)
        return self

    def warn(self, *warnings: str) -> "Report":
        self.warnings = [*self.warnings, *warnings]
        return self

    def html(self) -> str:
        only_notes = all(as_finding(each).severity == "note" for each in self.warnings)
        page = _template().module.page(
            title=self.title,
            subtitle=self.subtitle,
            warnings=Section("Notes" if only_notes else "Warnings").findings(self.warnings),
            sections=[section for section in self.sections if section.items],
            version=__version__,
        )
        return str(page)

    def write(self, path: PathLike) -> Path:
        """Write the page whole, or not at all."""
        # A file name that is not valid Unicode must not cost the report.
        return write_text(path, self.html().encode("utf-8", "replace").decode("utf-8"))


def _rank(finding: Finding) -> int:
    return ("serious", "warning", "note").index(finding.severity)


@cache
def _template() -> Any:
    from jinja2 import Environment, StrictUndefined

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string((files("pyident.report") / "page.html").read_text("utf-8"))
