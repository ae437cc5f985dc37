"""pyident list"""

from typing import Any

from pyident._support.files import shipped
from pyident.cli.answer import Answer, table


def command() -> Answer:
    """List the shipped scenarios and plants."""
    scenarios, plants = _scenarios(), _plants()
    ports = [
        [each["name"], ", ".join(each["inputs"]), ", ".join(each["outputs"]), each["description"]]
        for each in plants
    ]
    return Answer(
        data={"scenarios": scenarios, "plants": plants},
        text=[
            table(["Scenario", "Shows"], [[each["name"], each["title"]] for each in scenarios]),
            table(["Plant", "Inputs", "Outputs", "Description"], ports),
            "Run a scenario with `pyident run NAME`, and look at a plant with `pyident probe NAME`."
            f"\nTo start your own, copy a scenario from {shipped('scenarios')}",
        ],
    )


def _scenarios() -> list[dict[str, Any]]:
    from pyident.workflows.scenario.reading import read_tables, shipped_scenarios

    found = []
    for name, path in shipped_scenarios().items():
        tables = read_tables(path)
        about = {key: tables.get(key, "") for key in ("title", "description")}
        found.append({"name": name, **about, "file": path})
    return found


def _plants() -> list[dict[str, Any]]:
    from pyident.plants.plant import Plant, shipped_plants

    return [
        {"name": name, "description": p.description, "inputs": p.inputs, "outputs": p.outputs}
        for name in shipped_plants()
        for p in [Plant(name)]
    ]
