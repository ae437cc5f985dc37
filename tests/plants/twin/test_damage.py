"""Damaged equations cost a plant its twin, with a message, and nothing more."""

import re

import numpy as np
import pytest

from pyident import InputError, Plant
from pyident.engine.integrators import Scheme
from pyident.engine.run import path, run
from pyident.fmi.archive import FLAT_TEXT
from pyident.fmi.compatibility import TWIN_VERDICT
from pyident.plants.twin.accuracy import rich_input
from pyident.plants.twin.discretise import discretise
from pyident.plants.twin.twin import Verdict, fingerprint

WORDS = ["0", "-1", "1e999", "true", '"a"', "{1, 2}", "time", "der(time)", "pre(time)", "(", ";"]
WORDS += ["sample(0, 0)", "initial()", "delay(time, -1)", "fill(1, -2)", "[1; 2]", "input", ""]


def mutated(text, rng):
    tokens = re.findall(r"'[^']*'|[\w.]+|\s+|.", re.sub(r' "[^"]*";', ";", text))
    places = [at for at, token in enumerate(tokens) if token.strip()]
    at, other = rng.choice(places, 2)
    alike = [each for each in tokens if each[0] == tokens[at][0]]
    tokens[at] = rng.choice([rng.choice(WORDS), tokens[other], rng.choice(alike)])
    return "".join(tokens)


def survivors(name, count):
    own, rng, found = Plant(name).archive, np.random.default_rng(0), 0
    own = own.with_members({each: None for each in own.names if each.startswith("binaries/")})
    for _ in range(count):
        text = mutated(own.flat_text, rng)
        verdict = Verdict(True, "", 0.0, fingerprint(text)).to_json()
        try:
            plant = Plant(own.with_members({FLAT_TEXT: text, TWIN_VERDICT: verdict}))
            twin = plant.twin()
            problem = twin.problem(plant.inputs, plant.outputs, twin.parameters[:1])
            u = rich_input(twin, plant.inputs, 4, 0.1)
            with path(compiled=False):
                step = discretise(problem, Scheme(False, 2), 1.0, False)
                run(step, np.array([twin.numbers[each] for each in twin.parameters[:1]]), u)
            found += 1
        except InputError:
            pass
    return found


@pytest.mark.parametrize("count", [30, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["InverseResponse", "PhReactor"])
def test_no_mutation_raises_a_raw_exception(name, count):
    assert 0 < survivors(name, count) < count


@pytest.mark.binary
def test_the_binary_still_runs_and_the_message_says_why_there_is_no_twin():
    own = Plant("BoilerCascade").archive
    text = own.flat_text.replace("'K_outer' * 'x2'", "'K_outer'[2] * 'x2'")
    verdict = Verdict(True, "", 0.0, fingerprint(text)).to_json()
    plant = Plant(own.with_members({FLAT_TEXT: text, TWIN_VERDICT: verdict}))
    assert plant.simulate({"u": 1.0}, 500.0, samples=2)["y_outer"][1] == pytest.approx(9, rel=1e-4)
    with pytest.raises(InputError, match="no symbolic twin, because its equations cannot be read"):
        plant.to_casadi(1.0)
