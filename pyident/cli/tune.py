"""`pyident tune`."""

from pathlib import Path
from typing import Annotated

import typer

from pyident.cli.answer import Answer, table
from pyident.cli.options import (
    ReportOption,
    Word,
    check_outputs,
    numbers,
    option,
    optional_range,
)

RuleOption = Annotated[
    Word | None,
    option("--rule", "RULE", "simc, lambda, amigo or optimal. Default: simc, if it is robust."),
]
ClosedLoopTimeOption = Annotated[
    float | None,
    option("--closed-loop-time", "SECONDS", "Lambda, or SIMC's closed-loop time constant."),
]
MsOption = Annotated[
    float | None, option("--ms", "LIMIT", "The optimum's limit on peak sensitivity (1.6).")
]
MvRangeOption = Annotated[
    str | None, option("--mv-range", "LOW:HIGH", "The actuator's range, for percent of span.")
]
CvRangeOption = Annotated[str | None, option("--cv-range", "LOW:HIGH", "The measurement's range.")]
MinutesOption = Annotated[bool, typer.Option("--minutes", help="Show times in minutes.")]


def command(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A saved model; in a cascade, the outer one.")
    ],
    inner: Annotated[
        Path | None, typer.Argument(metavar="[INNER_MODEL]", help="The inner loop's model.")
    ] = None,
    mv: Annotated[
        str | None, option("--mv", "NAME", "The input that the controller moves.")
    ] = None,
    cv: Annotated[str | None, option("--cv", "NAME", "The output that it controls.")] = None,
    disturbance: Annotated[
        list[str] | None,
        option("--disturbance", "NAME", "A measured input to feed forward. Repeats."),
    ] = None,
    rule: RuleOption = None,
    controller: Annotated[Word, option("--controller", "KIND", "pi or pid.")] = "pi",
    closed_loop_time: ClosedLoopTimeOption = None,
    ms: MsOption = None,
    scan: Annotated[
        float | None, option("--scan", "SECONDS", "The controller's scan time; 0 is continuous.")
    ] = None,
    derivative_filter: Annotated[
        float, option("--derivative-filter", "N", "The derivative's filter time is Td/N.")
    ] = 10.0,
    mv_range: MvRangeOption = None,
    cv_range: CvRangeOption = None,
    minutes: MinutesOption = False,
    at: Annotated[
        list[str] | None,
        option("--at", "INPUT=VALUE", "Where to linearise a nonlinear model. Repeats."),
    ] = None,
    inner_cv: Annotated[
        str | None,
        option("--inner-cv", "NAME", "The inner loop's measurement, in INNER_MODEL or MODEL."),
    ] = None,
    inner_range: Annotated[
        str | None, option("--inner-range", "LOW:HIGH", "The inner measurement's range.")
    ] = None,
    inner_closed_loop_time: Annotated[
        float | None,
        option("--inner-closed-loop-time", "SECONDS", "The inner loop's closed-loop time."),
    ] = None,
    dead_time: Annotated[
        float, option("--dead-time", "SECONDS", "Dead time to add to the model's own.")
    ] = 0.0,
    sensor_noise: Annotated[
        float | None, option("--sensor-noise", "STD", "The measurement's noise; else the fit's.")
    ] = None,
    sensor_step: Annotated[
        float | None, option("--sensor-step", "STEP", "Its resolution; else the fitted data's.")
    ] = None,
    report: ReportOption = None,
) -> Answer:
    """PID settings, feedforward and margins for a model.

    The settings come in parallel, ideal and series form, beside those of every other rule.
    With two models the loops form a cascade, and the inner one is tuned first.
    """
    from pyident.report import tuning as shown
    from pyident.tuning.tune import tune
    from pyident.workflows.load import load

    check_outputs(report, sources=filter(None, [model, inner]))
    point = numbers(at, "--at", "INPUT=VALUE")
    tuning = tune(
        load(model),
        load(inner) if inner else None,
        mv=mv,
        cv=cv,
        disturbances=disturbance or (),
        at=point,
        rule=rule,
        controller=controller,
        closed_loop_time=closed_loop_time,
        ms=ms,
        scan=scan,
        derivative_filter=derivative_filter,
        mv_range=optional_range(mv_range, "--mv-range"),
        cv_range=optional_range(cv_range, "--cv-range"),
        time_unit="min" if minutes else "s",
        inner_cv=inner_cv,
        inner_range=optional_range(inner_range, "--inner-range"),
        inner_closed_loop_time=inner_closed_loop_time,
        dead_time=dead_time,
        sensor_noise=sensor_noise,
        sensor_step=sensor_step,
    )
    text = []
    for name, loop in shown.named_loops(tuning):
        text += [name and f"== {name} ==", table([], shown.loop_facts(loop).items())]
        text += [table(*shown.settings_table(loop)), table(*shown.margins_table(loop))]
        text += [table(*shown.feedforward_table(loop))] if loop.feedforward else []
        text += [table(*shown.schedule_table(loop))] if loop.schedule else []
        text += [table(*shown.rules_table(loop))]
    if report:
        text.append(f"Wrote {shown.tuning_report(tuning).write(report)}.")
    failure = None if tuning.margins.stable else "These settings make the loop unstable."
    return Answer(tuning.to_dict(), text, failure=failure)
