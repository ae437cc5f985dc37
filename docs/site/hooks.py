"""The pages that the site has beside those in docs/: the README, the API and the run notebook."""

import dataclasses
import inspect
import os
import re
import sys
import tempfile
from collections import defaultdict
from html import escape
from pathlib import Path
from typing import Any

import griffe
import nbformat
from mkdocs.structure.files import File
from nbclient import NotebookClient

import pyident
from pyident._support.names import internals

DOCS = Path(__file__).parents[1]
ROOT = DOCS.parent
# Each page of the API, and the packages whose public names it holds. The first match counts.
API = {
    "Data": ["data"],
    "Fitting": ["estimate"],
    "Blocks and noise": ["models.blocks", "models.structure", "models.noise"],
    "Models": ["models", "export", "workflows.load"],
    "Validation and responses": ["analysis", "report"],
    "Tuning": ["tuning"],
    "Plants": ["plants", "modelica"],
    "Co-simulation": ["cosim", "engine"],
    "Scenarios and batches": ["workflows"],
    "Findings and errors": [""],
}
MADE_BY_USERS = ("models", "cosim.components")  # other dataclasses are results
SECTIONS = {"tutorials": "Tutorials", "methods": "Algorithms", "docs": "Guides"}
# A link that leaves docs/, to a source file.
OUTSIDE = re.compile(r"\]\(((?:\.\./)+(?:scenarios|benchmarks|models_modelica)/[^)#]+)\)")


class Examples(griffe.Extension):
    """Griffe shows an example as code only under the title "Examples"."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_config(config: Any) -> None:
    sections = {title: pages for entry in config.nav for title, pages in entry.items()}
    listed = str(config.nav)
    for page in sorted(DOCS.rglob("*.md")):
        if repr(name := page.relative_to(DOCS).as_posix()) not in listed:
            sections[SECTIONS[page.parent.name]].append(name)
    sections["Reference"][0]["Python API"] = [_api_file(title) for title in API]


def on_files(files: Any, config: Any) -> None:
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    pages |= _api_pages()
    for notebook in DOCS.rglob("*.ipynb"):
        pages[notebook.relative_to(DOCS).with_suffix(".md").as_posix()] = _run(notebook)
    for page in DOCS.rglob("*.md"):
        for link in OUTSIDE.findall(page.read_text("utf-8")):
            source = (page.parent / link).resolve()
            config.validation.nav.omitted_files = 0
            pages[f"{source.relative_to(ROOT).as_posix()}.md"] = (
                f"# {source.name}\n\n```{source.suffix[1:]}\n{source.read_text('utf-8')}```\n"
            )
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = OUTSIDE.sub(lambda link: f"]({link[1].removeprefix('../')}.md)", markdown)
    return markdown.replace(".ipynb)", ".md)")


def _api_file(title: str) -> str:
    return f"api/{title.split()[0].lower()}.md"


def _api_pages() -> dict[str, str]:
    """Functions come first on each page, and then classes."""
    entries = defaultdict(list)
    for name in sorted(pyident.__all__, key=lambda name: (name[0].isupper(), name)):
        thing = getattr(pyident, name)
        home = thing.__module__.removeprefix("pyident.")
        title = next(title for title, packages in API.items() if home.startswith(tuple(packages)))
        options: dict[str, Any] = {"heading_level": 2}
        if inspect.isclass(thing):
            # What a public base class has is told there, and what a hidden one has, here.
            public = [b for b in thing.__mro__[1:] if getattr(pyident, b.__name__, None) is b]
            told = {member for base in public for member in dir(base)}
            hidden = "|".join(sorted(internals(thing) | told))
            options |= {"inherited_members": True, "show_bases": bool(public)}
            options |= {"filters": ["!^_", f"!^({hidden})$"]}
            is_result = dataclasses.is_dataclass(thing) and not home.startswith(MADE_BY_USERS)
            options["merge_init_into_class"] = not (is_result or inspect.isabstract(thing))
        entries[title].append(f"::: {thing.__module__}.{name}\n    options: {options}\n")
    note = "Each name here is `pyident.NAME`."
    return {_api_file(t): "\n".join([f"# {t}\n\n{note}\n", *entries[t]]) for t in API}


def _run(path: Path) -> str:
    """The notebook as a page, with what each cell shows. A cell that fails stops the build."""
    notebook = nbformat.read(path, as_version=4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    # The kernel is the first `python` on the path.
    environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=600).execute(cwd=folder, env=environment)
    parts = []
    for cell in notebook.cells:
        is_code = cell.cell_type == "code"
        parts.append(f"```python\n{cell.source}\n```" if is_code else cell.source)
        if is_code and ".plot(" in cell.source and "image/png" not in str(cell.outputs):
            raise RuntimeError(f"In {path.name}, this cell shows no plot:\n{cell.source}")
        parts += [f'<div class="output">{_shown(each)}</div>' for each in cell.get("outputs", ())]
    return "\n\n".join(parts)


def _shown(output: Any) -> str:
    forms = output.get("data", {})
    if "image/png" in forms:
        return f'<img alt="The plot of this cell" src="data:image/png;base64,{forms["image/png"]}">'
    if "text/html" in forms:
        return forms["text/html"].replace(' border="1" class="dataframe"', "")
    return f"<pre><code>{escape(forms.get('text/plain') or output.text)}</code></pre>"
