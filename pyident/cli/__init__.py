"""The command line. Each command is the function `command` in a module of its own."""

from collections.abc import Sequence

# Command -> module, in the order of `pyident --help`.
COMMANDS: dict[str, str] = {
    "check": "check",
    "fit": "fit",
    "validate": "validate",
    "tune": "tune",
    "retune": "retune",
    "interaction": "interaction",
    "list": "list",
    "run": "run",
    "export": "export",
    "simulate": "simulate",
    "calibrate": "calibrate",
    "build": "build",
    "probe": "probe",
    "batch": "batch",
    "design": "design",
    "filter": "filter",
    # end of commands
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    from pyident.cli.frame import run_command

    return run_command(COMMANDS, arguments)
