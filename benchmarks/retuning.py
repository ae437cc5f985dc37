"""Retune seeded loops from their logs, and judge the answers on the true plants.

python benchmarks/retuning.py [--seeds 500:524] [--rows FILE] [KIND ...]
python benchmarks/retuning.py --valves
"""

import argparse
import json
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from loops import KINDS, make

import pyident
from pyident.models.blocks.stiction import find_stiction

CAUSES = {"sticky": "valve", "tight": "tuning", "disturbed": "outside"}


def judged(kind: str, seed: int, moves: bool) -> dict[str, Any]:
    (data, truth), start = make(kind, seed, moves), time.process_time()
    found = pyident.retune(data)
    now, new = found.current and found.current.settings, found.proposed and found.proposed.settings
    ms, error = truth.judge(new.kp, new.ti, new.td, new.tf) if new else (np.nan, np.nan)
    return {
        "kind": kind,
        "seed": seed,
        "moves": moves,
        "controller": bool(
            now and max(abs(now.kp / truth.kp - 1), abs(now.ti / truth.ti - 1)) <= 0.05
        ),
        "proposed": bool(new),
        "ms": float(ms),
        "error": float(error / truth.judge(truth.kp, truth.ti, truth.td, truth.td / 8)[1]),
        "stiction": bool(found.stiction),
        "cause": found.oscillation and found.oscillation.cause,
        "structure": found.fit and found.fit.structure,
        "codes": [each.code for each in found.warnings],
        "seconds": time.process_time() - start,
    }


def valves() -> None:
    """The test for stiction alone, which is quick enough for more loops."""
    named: dict[str, list[bool]] = {}
    for kind in KINDS:
        for seed, moves in product(range(200, 300 if kind == "sticky" else 220), (True, False)):
            data, truth = make(kind, seed, moves)
            sticky = "sticky, every scan logged" if truth.scan >= 1 else "sticky, a faster scan"
            flags = named.setdefault(sticky if truth.band else "sound", [])
            flags.append(bool(find_stiction(data.u, data.y)))
    for title, flags in named.items():
        print(f"{title:30} {sum(flags):3} of {len(flags):3}")


def summary(rows: list[dict[str, Any]]) -> None:
    def share(title: str, flags: list[Any]) -> None:
        print(f"{title:58} {sum(flags):3} of {len(flags):3}")

    proposed = [each for each in rows if each["proposed"]]
    cycles = [each for each in rows if each["cause"] and each["kind"] in CAUSES]
    sluggish = [each["error"] for each in proposed if each["kind"] == "sluggish"]
    share("Gain and integral time within 5%", [each["controller"] for each in rows])
    share("Settings, where the set point moves", [e["proposed"] for e in rows if e["moves"]])
    share("Settings, where it does not", [e["proposed"] for e in rows if not e["moves"]])
    share("Stable with Ms <= 2.5", [each["ms"] <= 2.5 for each in proposed])
    share("Less load error than a sluggish tuning", [each < 1 for each in sluggish])
    share("Stiction named, in sticky loops", [e["stiction"] for e in rows if e["kind"] == "sticky"])
    share("Stiction named, in others", [e["stiction"] for e in rows if e["kind"] != "sticky"])
    share("The right cause of an oscillation", [e["cause"] == CAUSES[e["kind"]] for e in cycles])
    print(f"Median load error when sluggish, new over old: {np.median(sluggish or [np.nan]):.2f}")
    print(f"CPU seconds a loop: {np.mean([each['seconds'] for each in rows]):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--seeds", default="500:524")
    parser.add_argument("--rows", type=Path, help="Write each loop's outcome here, as it comes.")
    parser.add_argument("--valves", action="store_true", help="Only test for stiction.")
    asked = parser.parse_args()
    if asked.valves:
        valves()
        parser.exit()
    warnings.simplefilter("ignore", pyident.PyidentWarning)
    rows = []
    for seed in range(*map(int, asked.seeds.split(":"))):
        rows += [judged(kind, seed, moves) for kind in asked.kinds for moves in (True, False)]
        if asked.rows:
            asked.rows.write_text("".join(json.dumps(each) + "\n" for each in rows))
    summary(rows)
