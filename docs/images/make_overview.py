"""Draw overview.png beside this file: the sample bump test, its model, and the tuned loop."""

from pathlib import Path

import pyident
from pyident.report.figures import canvas, save_figure

HERE = Path(__file__).parent


def main() -> None:
    data = pyident.read(HERE.parents[1] / "scenarios" / "logs" / "exchanger.csv", "OP", "PV")
    result = pyident.fit(data, "sopdt")
    tuning = pyident.tune(result, scan=1.0)
    model, settings = result.model.to_continuous(), tuning.settings
    with canvas(4, columns=2, height=[2.1, 0.7], sharex=True) as axes:
        fitted, closed, valve, moves = axes
        result.plot(ax=fitted)
        data.plot("OP", ax=valve)
        tuning.plot(ax=closed)
        loop = tuning.setpoint_response(closed.get_xlim()[1])
        moves.plot(loop.time, loop.mv)
        moves.set(xlabel="Time (s)", ylabel="Δ OP (%)")
        fitted.set(title=f"Fit: gain {model.num[-1]:.2f}, dead time {model.delay:.0f} s", xlabel="")
        closed.set(title=f"Tuned: Kc {settings.kp:.2f}, Ti {settings.ti:.0f} s", xlabel="")
        closed.set_ylabel("Δ PV (degC)")
        save_figure(axes, HERE / "overview.png", dpi=110)


if __name__ == "__main__":
    main()
