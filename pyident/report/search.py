"""What a search tried: its ranking, its failures, and filter order against polynomial degree."""

from collections.abc import Sequence

from pyident._support.text import number
from pyident.estimate.blocks.selection.table import SearchTable, Trial
from pyident.report.page import Section, Table

_SHOWN = 10


def ranking_table(trials: Sequence[Trial]) -> Table:
    """The noise model has a column only where a candidate has one."""
    noisy = any(each.noise for each in trials)
    header = [
        "Rank",
        "Structure",
        *["Noise"] * noisy,
        "Parameters",
        "Behind by",
        "Free-run fit (%)",
    ]
    return header, [
        [
            *(rank, each.structure, *[each.noise or None] * noisy, each.parameters),
            *(f"{each.criterion:.1f}", f"{each.fit:.2f}"),
        ]
        for rank, each in enumerate(trials, 1)
    ]


def search_section(search: SearchTable) -> Section:
    ranked = [each for each in search if not each.error]
    section = Section("Search").facts(
        {
            "Tried": f"{len(search)} candidates, on {search.samples} samples",
            "Ranked by": search.criterion,
        }
    )
    header, rows = ranking_table(ranked)
    section.table(header, rows[:_SHOWN], highlight=[0])
    if rest := rows[_SHOWN:]:
        section.table(header, rest, f"Show the other {len(rest)}", folded=True)
    if search.failures:
        section.heading("Candidates that failed")
        rows = [[f"{each.structure} {each.noise}".strip(), each.error] for each in search.failures]
        folded = len(rows) > _SHOWN
        section.table(["Structure", "Why"], rows, f"Show all {len(rows)}" * folded, folded=folded)
    for family in dict.fromkeys(each.family for each in ranked):
        _add_grid(section, search.grid(family), family)
    return section


def _add_grid(section: Section, grid: dict[tuple[int, int], Trial], family: str) -> None:
    orders, degrees = (sorted({key[axis] for key in grid}) for axis in (0, 1))
    if len(orders) < 2 or len(degrees) < 2:
        return
    rows = [
        [order, *(number(grid[order, d].rmse) if (order, d) in grid else None for d in degrees)]
        for order in orders
    ]
    order, degree = min(grid, key=lambda key: grid[key].criterion)
    section.heading(f"{family.title()}: filter order against polynomial degree").table(
        ["Order", *(f"Degree {each}" if each > 1 else "Linear" for each in degrees)],
        rows,
        "Free-run RMSE of the first output, on the data of the search. The best ranked is marked, "
        "and a dash was not tried.",
        highlight=[(orders.index(order), 1 + degrees.index(degree))],
    )
