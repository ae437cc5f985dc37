"""What every command shares: --json, warnings, errors and exit statuses."""

import errno
import inspect
import json
import os
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from importlib import import_module
from typing import Annotated, Any, TextIO

import typer

from pyident import __version__
from pyident._support.errors import InputError, PyidentError, PyidentWarning
from pyident._support.findings import Finding, as_finding, labelled
from pyident._support.names import unknown
from pyident.cli.answer import Answer, jsonable, printable

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_HELP = ["-h", "--help"]
_SIGNS = {
    "≤": "<=",
    "≥": ">=",
    "±": "+/-",
    "·": "*",
    "→": "->",
    "√": "sqrt",
    "°": "deg",
    "∞": "inf",
}

_JSON = inspect.Parameter(
    "json_",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, typer.Option("--json", help="Print one JSON object instead.")],
)


def run_command(commands: Mapping[str, str], arguments: Sequence[str] | None) -> int:
    """Parse the arguments, run the command, show its answer, and return the exit status."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    as_json = "--json" in given
    with warnings.catch_warnings(record=True) as caught:
        # Other libraries' warnings are about our code, and nothing that a user can act on.
        warnings.simplefilter("default" if _debugging() else "ignore")
        warnings.simplefilter("always", PyidentWarning)
        try:
            answer = _dispatch(commands, given, from_shell=arguments is None)
            status = FAILED if answer and answer.failure else DONE
            status = INTERRUPTED if answer and answer.interrupted else status
        except KeyboardInterrupt:
            answer, status = Answer(failure="Interrupted."), INTERRUPTED
        except Exception as error:
            if _debugging():
                raise
            message, status = _explain(error)
            answer = Answer(failure=message)
    if answer is not None:
        notes = [*answer.warnings, *answer.data.get("warnings", ())]
        notes += [getattr(each.message, "finding", each.message) for each in caught]
        findings = list(dict.fromkeys(map(as_finding, notes)))
        (_show_json if as_json else _show_text)(answer, findings)
    return status


def _dispatch(commands: Mapping[str, str], given: list[str], from_shell: bool) -> Answer | None:
    """The command's answer, or None where only help was shown."""
    words = [word for word in given if word != "--json"]
    if words == ["--version"]:
        return Answer({"version": __version__}, f"pyident {__version__}")
    name = words[0] if words else "--help"
    if not name.startswith("-") and name not in commands:
        raise unknown("command", name, commands)
    # Only help needs every command's module, and then none of their options.
    wanted = {name: commands[name]} if name in commands else commands
    app = _application(wanted, listing=name in _HELP)
    # Given None, typer reads sys.argv itself, and expands wildcards on Windows.
    unchanged = from_shell and given[:1] == [name]
    if name in commands and "--json" in given:
        words.insert(1, "--json")
    arguments = None if unchanged else words or ["--help"]
    result = typer.main.get_command(app).main(arguments, "pyident", standalone_mode=False)
    if result == INTERRUPTED:
        raise KeyboardInterrupt
    return result if isinstance(result, Answer) else None


def _application(commands: Mapping[str, str], listing: bool = False) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": _HELP, "max_content_width": 100},
    )

    @app.callback()
    def root(
        version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
    ) -> None:
        """From a Modelica model, an FMU or a plant log to a validated dynamic model."""

    for name, module in commands.items():
        function = import_module(f"pyident.cli.{module}").command
        summary = (inspect.getdoc(function) or "").partition("\n")[0]
        register = app.command(name, short_help=summary)
        register((lambda: None) if listing else _with_json_option(function))
    return app


def _with_json_option(function: Callable[..., Answer]) -> Callable[..., Answer]:
    def command(*, json_: bool = False, **options: Any) -> Answer:
        with _stdout_to_stderr(native=json_):
            return function(**options)

    signature = inspect.signature(function, eval_str=True)
    parameters = [*signature.parameters.values(), _JSON]
    command.__doc__ = function.__doc__
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return command


@contextmanager
def _stdout_to_stderr(native: bool) -> Iterator[None]:
    """Keep stdout for the answer, whatever a plug-in or, if `native`, a C library prints."""
    saved = None
    if native:
        with suppress(OSError):
            saved = os.dup(1)
            os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if saved is not None:
            _flush_native()
            os.dup2(saved, 1)
            os.close(saved)


def _flush_native() -> None:
    import ctypes

    with suppress(OSError, AttributeError, ValueError):
        sys.stdout.flush()
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)


def _explain(error: Exception) -> tuple[str, int]:
    """The message for an error, and its exit status."""
    if isinstance(error, PyidentError):
        return str(error), BAD_INPUT if isinstance(error, InputError) else FAILED
    if hasattr(error, "format_message"):  # a usage error, whose class varies with typer's version
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "pyident"
        return f"{error.format_message()}\nSee `{command} --help`.", BAD_INPUT
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
        place = error.filename or "a temporary file or the cache"
        return f"There is no room on the disk for {place}: {error.strerror}.", BAD_INPUT
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}.", BAD_INPUT
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer samples (--rows, --dt) or a smaller model.", FAILED
    return (
        f"Unexpected {type(error).__name__}: {error}\nThis is a fault in pyident. Please report "
        "it, with the traceback that PYIDENT_DEBUG=1 shows."
    ), FAILED


def _show_json(answer: Answer, findings: list[Finding]) -> None:
    content = {**answer.data, "warnings": findings}
    content["findings"] = [each.as_dict() for each in findings]
    if answer.failure:
        content["error"] = answer.failure
        _write(sys.stderr, f"Error: {answer.failure}")
    _write(sys.stdout, json.dumps(jsonable(content), indent=2, allow_nan=False, default=str))


def _show_text(answer: Answer, findings: list[Finding]) -> None:
    paragraphs = [answer.text] if isinstance(answer.text, str) else answer.text
    if text := "\n\n".join(filter(None, paragraphs)):
        _write(sys.stdout, text)
    for finding in findings:
        _write(sys.stderr, labelled(finding))
    if answer.failure:
        _write(sys.stderr, f"Error: {answer.failure}")


def _write(stream: TextIO, text: str) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write("".join(_spelt(letter, encoding) for letter in printable(text)) + "\n")
        stream.flush()
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' word for it
            raise
        # The reader has gone, as `head` does. Without this, Python complains again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _spelt(letter: str, encoding: str) -> str:
    """In plain letters where the stream lacks it, as redirected output on Windows often does."""
    if letter.encode(encoding, "ignore"):
        return letter
    greek = unicodedata.name(letter, "").partition("GREEK ")[2].rpartition(" ")[2].lower()
    plain = _SIGNS.get(letter) or greek or unicodedata.normalize("NFKD", letter).replace("−", "-")
    return plain.encode("ascii", "ignore").decode() or ascii(letter)[1:-1]


def _debugging() -> bool:
    return os.environ.get("PYIDENT_DEBUG") == "1"
