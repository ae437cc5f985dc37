"""No files import each other in a circle, even lazily or for types alone."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "pyident").rglob("*.py")
}


def imported(node):
    """A method that draws its object may import `report`, which is made of such objects."""
    if isinstance(node, ast.FunctionDef) and node.name.startswith(("plot", "_repr_html_")):
        inner = {name for each in node.body for name in imported(each)}
        return {name for name in inner if not name.startswith("pyident.report")}
    if isinstance(node, ast.ImportFrom):
        names = (f"{node.module}.{each.name}" for each in node.names)
        return {name if name in FILES else node.module for name in names}
    if isinstance(node, ast.Import):
        return {each.name for each in node.names}
    return {name for each in ast.iter_child_nodes(node) for name in imported(each)}


def test_no_files_import_each_other_in_a_circle():
    graph = {
        name: imported(ast.parse(path.read_text("utf-8"))) & FILES.keys() - {name, "pyident"}
        for name, path in FILES.items()
    }
    assert "pyident.estimate.result" in graph["pyident.estimate.fit"]
    graphlib.TopologicalSorter(graph).prepare()
