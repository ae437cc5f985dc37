"""The errors, the rank tests and the slow-rate model in the report of oversampled.toml."""

from typing import Any

import numpy as np
from report_notes import say_once

import pyident

STRUCTURE = "poly(3), tf(2,2,1)"
PAIRS = [(output, source) for output in ("y1", "y2") for source in ("u1", "u2")]
TRUE_FILTERS = np.array([-1.8656, 0.8717, 0.0699, -0.0632, 0, 0.0069, 0, 0.0042, -0.1748, 0.1679])
TRUE_CURVES = {"u1": np.array([0.2735, 2.347]), "u2": np.array([-2.0381, 10.869])}
BY_RATIO = {
    "The paper's controllers": {1: "p1", 2: "p2", 4: "white"},
    "Proportional controllers": {1: "proportional1", 2: "proportional2", 4: "proportional4"},
}


def curve(model: pyident.BlockModel, source: str) -> np.ndarray:
    """The coefficients of u, u² and u³. The model's own are in powers of u − center."""
    own = [0, *(model.parameters[f"0.c{power}[{source}]"].value for power in (1, 2, 3))]
    shift = np.polynomial.Polynomial([-model.constants[f"0.center[{source}]"], 1])
    return np.pad(np.polynomial.Polynomial(own)(shift).coef, (0, 3))[1:4]


def filters(model: pyident.BlockModel) -> np.ndarray:
    """f and b in the paper's normalisation, where each curve has a slope of 1 at u = 0."""
    values = model.parameters
    b = [
        values[f"b{lag}[{output},{source}]"].value * curve(model, source)[0]
        for output, source in PAIRS
        for lag in (1, 2)
    ]
    return np.array([values["f1"].value, values["f2"].value, *b])


def percent(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(100 * np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def errors(model: pyident.BlockModel) -> dict[str, float]:
    """In per cent: the paper's E, that of b alone, and that of each curve's higher terms."""
    found = filters(model)
    result = {"E": percent(found, TRUE_FILTERS), "b": percent(found[2:], TRUE_FILTERS[2:])}
    for source, truth in TRUE_CURVES.items():
        linear, *higher = curve(model, source)
        result[source] = percent(np.array(higher) / linear, truth)
    return result


def extend(run: Any) -> None:
    say_once(run, {"feedback"}, "The data hold feedback. See the rank test below.")
    say_once(
        run,
        {"mostly-noise"},
        "Noise makes most of each output, so the free runs score badly. The true plant's does too.",
    )
    rows = []
    for name, outcome in run.fits.items():
        found = errors(outcome.result.model)
        run.numbers[f"{name}.error"] = found["E"]
        rows.append([outcome.title, *(round(each, 1) for each in found.values())])
    run.section("Errors against the true plant").table(
        ["Fit", "E (%)", "b alone (%)", "Curve of u1 (%)", "Curve of u2 (%)"],
        rows,
        "E flatters, as the denominator dominates it: with every b at 0 it is 12.5%. In white "
        "noise u1 moves too little to show its curve.",
    )
    against_ratio(run, run.section("The error against p"))
    slow_rate(run.section("The model at the controllers' rate"), run.fits["coloured-pem"].result)


def against_ratio(run: Any, section: Any) -> None:
    rows = []
    with section.figure(
        1, "VB with the controllers every p samples, for one draw of white noise."
    ) as (ax,):
        for label, experiments in BY_RATIO.items():
            for ratio, name in experiments.items():
                result = pyident.fit(run.records[name], STRUCTURE, noise="shared(0)", method="vb")
                error = run.numbers[f"{name}.error"] = errors(result.model)["E"]
                run.numbers[f"{name}.rank"] = result.details["rank"]
                rank = f"{result.details['rank']} of {result.details['unknowns']}"
                rows.append([label, ratio, rank, round(error, 1)])
            shown = [run.numbers[f"{name}.error"] for name in experiments.values()]
            ax.plot(list(experiments), shown, marker="o", label=label)
        ax.set(xlabel="p", ylabel="E (%)", xticks=[1, 2, 4], yscale="log")
    section.table(["Loop", "p", "Rank", "E (%)"], rows)
    verdict = pyident.rank_test(run.records["proportional1"], STRUCTURE)
    section.text(f"The rank test under proportional control at p = 1: {verdict}")


def slow_rate(section: Any, result: pyident.FitResult) -> None:
    slow = pyident.resample(result.model, 4).parameters
    rows = [
        [f"{source} to {output}"]
        + [slow[f"{name}[{output},{source}]"].value for name in ("b1", "b2", "f1", "f2")]
        for output, source in PAIRS
    ]
    caption = "The refined model of the coloured loop, converted exactly to a sample time of 4 s."
    section.table(["Filter", "b1", "b2", "f1", "f2"], rows, caption)
