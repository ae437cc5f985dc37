"""`pyident interaction`."""

from pathlib import Path
from typing import Annotated

import typer

from pyident._support.errors import InputError
from pyident.cli.answer import Answer, table
from pyident.cli.options import check_outputs, numbers, option


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A saved model.")],
    disturbance: Annotated[
        list[str] | None,
        option("--disturbance", "NAME", "An input that no controller moves. Repeats."),
    ] = None,
    at: Annotated[
        list[str] | None,
        option("--at", "INPUT=VALUE", "Where to linearise a nonlinear model. Repeats."),
    ] = None,
    steps: Annotated[
        Path | None, option("--steps", "CSV", "Write step-response coefficients, for an MPC.")
    ] = None,
    dt: Annotated[
        float | None, option("--dt", "SECONDS", "Between the coefficients; else the model's.")
    ] = None,
    count: Annotated[
        int | None, option("--count", "N", "How many coefficients; else until all settle.")
    ] = None,
) -> Answer:
    """Gains, relative gains and a pairing for several loops.

    It can also write each path's step response, as a model predictive controller takes it.
    """
    from pyident.tuning.interaction import interaction, step_coefficients
    from pyident.workflows.load import load

    if steps is None and (dt, count) != (None, None):
        raise InputError("--dt and --count are for the coefficients; give --steps CSV too.")
    check_outputs(steps, sources=[model])
    point = numbers(at, "--at", "INPUT=VALUE")
    loaded = load(model)
    found = interaction(loaded, disturbances=disturbance or (), at=point)
    text = [
        table([title, *found.inputs], zip(found.outputs, *array.T.tolist(), strict=True))
        for title, array in (("Gain", found.gains), ("Relative gain", found.rga.round(3)))
    ]
    text.append("\n".join(f"Control {cv} with {mv}." for cv, mv in found.pairing.items()))
    if steps is None:
        return Answer(found.to_dict(), text)
    curves = step_coefficients(loaded, dt=dt, count=count, at=point)
    text.append(f"Wrote {curves.to_csv(steps)}: {len(curves)} coefficients, {curves.dt:g} s apart.")
    return Answer({**found.to_dict(), "steps": steps}, text, curves.notes)
