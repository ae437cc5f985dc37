"""Users' names as harmless text in C, XML and python-control, and the templates that take them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jinja2

from pyident import __version__
from pyident.engine.system import Port


def one_line(text: str) -> str:
    """Text with a space for each line break, and for each character that XML cannot hold."""
    return re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", " ", text)


def c_word(text: str) -> str:
    """The ASCII letters and digits of a text, joined by underscores. It may be empty."""
    unaccented = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "_".join(re.findall("[A-Za-z0-9]+", unaccented))


def c_string(text: str) -> str:
    """An ASCII literal of the text's UTF-8 bytes. Question marks could form trigraphs."""
    spelt = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?' else f"\\{byte:03o}"
        for byte in text.encode("utf-8", "replace")
    )
    return f'"{"".join(spelt)}"'


def c_comment(text: str) -> str:
    """Text that can neither end a comment, nor open one, nor form a trigraph."""
    visible = "".join(letter if letter.isprintable() else " " for letter in text)
    return re.sub(r"(\*(?=/)|/(?=\*)|\?(?=\?))", r"\1 ", visible)


def distinct(names: Sequence[str], clean: Callable[[str], str]) -> list[str]:
    """Each name cleaned, and numbered if it is taken. Names that need no cleaning choose first."""
    wanted = [clean(name) for name in names]
    order = sorted(range(len(names)), key=lambda index: wanted[index] != names[index])
    chosen: dict[int, str] = {}
    for index in order:
        name, number = wanted[index], 1
        while name in chosen.values() or (number > 1 and name in wanted):
            number += 1
            name = f"{wanted[index]}_{number}"
        chosen[index] = name
    return [chosen[index] for index in range(len(names))]


def described(port: Port) -> str:
    """A port's description, with its fitted range."""
    if port.low is None or port.high is None:
        return port.description
    fitted = f"Fitted range: {port.low:.6g} to {port.high:.6g} {port.unit}".rstrip()
    return f"{port.description.rstrip('.')}. {fitted}" if port.description else fitted


TEMPLATES = Path(__file__).with_name("templates")

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.FileSystemLoader(TEMPLATES),
    autoescape=jinja2.select_autoescape(["html.jinja"]),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_ENVIRONMENT.filters.update(
    comment=c_comment,
    literal=c_string,
    described=described,
    double=lambda number: repr(float(number)),
)


def render(template: str, **values: Any) -> str:
    """Fill in `templates/TEMPLATE.jinja`."""
    return _ENVIRONMENT.get_template(f"{template}.jinja").render(release=__version__, **values)
