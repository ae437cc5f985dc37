"""Which column of a file drives which input of a plant or a model."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pyident._support.errors import InputError
from pyident._support.findings import Finding
from pyident._support.names import listed
from pyident.cli.reading import Reading

if TYPE_CHECKING:
    from pyident.data.dataset import Dataset


def read_inputs(
    reading: Reading, file: Path, asked: Sequence[str], ports: Sequence[str], others: Sequence[str]
) -> "Dataset":
    """The file's columns under the names of the `ports` that they drive.

    `asked` are the -u options. A port that they leave out takes the column of its own name.
    Columns that are named as one of `others` are known to be no inputs.
    """
    chosen = asked_ports(asked, ports)
    if ports or chosen:
        with suppress(InputError):  # a port has no column; any other fault shows again below
            return reading.read(file, {**{port: port for port in ports}, **chosen})
    whole = reading.read(file)
    columns = [name for name in whole.inputs + whole.outputs if name not in chosen.values()]
    for port in ports:
        namesakes = [name for name in columns if name.casefold() == port.casefold()]
        if port not in chosen and (port in columns or namesakes):
            chosen[port] = port if port in columns else namesakes[0]
    spare = [n for n in whole.inputs or columns if n not in (*chosen.values(), *others)]
    missing, notes = [port for port in ports if port not in chosen], []
    if not ports and not chosen:
        return whole.replace(u=None, y={"": whole.time})  # only its length and sample time count
    if not chosen and len(ports) == len(spare) == 1:
        chosen, text = {ports[0]: spare[0]}, f"The column {spare[0]} drives {ports[0]}."
        notes = [Finding("column-guessed", text, ports[0], "note")]
    elif not chosen:
        raise InputError(
            f"{file.name} has no column for any of the inputs {listed(ports)}; its columns are "
            f"{listed(columns)}. Say which drives which, as in -u {ports[0]}=COL."
        )
    elif missing and spare:
        text = (
            f"No column drives {listed(missing)}, while {listed(spare)} of {file.name} is not "
            f"used. If it should be, say so, as in -u {missing[0]}={spare[0]}."
        )
        notes = [Finding("input-undriven", text, missing[0])]
    data = reading.read(file, {port: chosen[port] for port in ports if port in chosen} | chosen)
    return data.replace(notes=[*data.notes, *notes])


def asked_ports(options: Sequence[str], ports: Sequence[str], flag: str = "-u") -> dict[str, str]:
    """PORT=COL; or a bare COL, for the port of that name, or else for the next one."""
    pairs = [option.partition("=") for option in options]
    named = [port for port, equals, _ in pairs if equals or port in ports]
    free = (port for port in ports if port not in named)
    chosen: dict[str, str] = {}
    for left, equals, right in pairs:
        port, column = left if equals or left in ports else next(free, None), right or left
        if port is None:
            raise InputError(
                f"{flag} {left} is one too many; the ports are {listed(ports) or 'none'}."
            )
        if port in chosen:
            raise InputError(f"{flag} names {port!r} twice; keep one.")
        chosen[port] = column
    return chosen
