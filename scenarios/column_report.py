"""The asymmetry and the models' free runs in the report of column.toml."""

from typing import Any

from report_notes import say_once

SHOWN = ("linear", "wavenet", "hammerstein-wiener")
HOURS = 200


def extend(run: Any) -> None:
    say_once(run, {"not-white"}, "The records hold no noise, so no fit's residuals are white.")
    say_once(
        run,
        {"poor-excitation", "on-bound", "not-determined", "barely-determined"},
        "Eleven levels of the reflux cannot determine a wavenet's 13 parameters. Its curve holds "
        "at those levels, but its parameters, some of which end on bounds, mean nothing.",
        fits=["small-wavenet", "large-wavenet"],
    )
    rise, fall = (run.records[name].y for name in ("more-reflux", "less-reflux"))
    run.numbers["asymmetry"] = (fall[0] - fall[-1]) / (rise[-1] - rise[0])
    section = run.section("Free runs on the fresh records")
    with section.figure(2, f"The first {HOURS} hours of each.", sharex=True, height=2.6) as axes:
        for ax, size in zip(axes, ("small", "large"), strict=True):
            test = run.records[f"{size}-test"]
            test = test[: round(3600 * HOURS / test.dt)]
            ax.plot(test.time / 3600, test.y, color="0.75", linewidth=4, label="The column")
            for outcome in (run.fits[f"{size}-{name}"] for name in SHOWN):
                simulated = outcome.result.model.simulate(test.u)
                ax.plot(test.time / 3600, simulated, label=outcome.title)
            ax.set_ylabel("xD")
        axes[-1].set_xlabel("Time (h)")
