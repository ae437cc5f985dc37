"""Reading a block model from its saved form."""

from dataclasses import replace
from math import isinf, isnan
from typing import Any

from pyident._support.errors import InputError
from pyident._support.names import listed
from pyident.models.block_model import BlockModel
from pyident.models.catalogue import Kinds, block_kinds, construct
from pyident.models.network import network
from pyident.models.schema import SavedModel, SavedPart
from pyident.models.structure import COMPOSITES, Chain


class _Saved(SavedModel):
    structure: list[SavedPart]
    noise: SavedPart | None
    constants: dict[str, float]


def from_document(document: dict[str, Any], blocks: Kinds = ()) -> BlockModel:
    saved, kinds = _Saved.model_validate(document), block_kinds(blocks)
    shared = saved.shared()
    ports = shared["input_ports"], shared["output_ports"]
    if not ports[0]:
        raise InputError("it has no input.")
    layout = network(
        Chain(*(_built(part, kinds) for part in saved.structure)),
        saved.noise_model,
        [port.name for port in saved.inputs],
        [port.name for port in saved.outputs],
        saved.dt,
    )
    parameters = {each.name: each for each in shared["parameters"]}
    constants = {name: value for name, value in saved.constants.items() if not isnan(value)}
    expected = [each.name for each in layout.declared if each.role != "constant"]
    odd = {*expected} ^ {*parameters} | {*layout.names} ^ {*parameters, *constants}
    if odd:
        raise InputError(f"its numbers do not fit its structure; see {listed(sorted(odd))}.")
    for each in layout.declared:  # only a range that is open by default may be infinite
        if isinf(value := constants.get(each.name, 0.0)) and value != each.value:
            raise InputError(f"its constant {each.name} is {value}.")
    numbers = [
        replace(each, value=constants[each.name])
        if each.role == "constant"
        else replace(parameters[each.name], role=each.role, signal=each.signal)
        for each in layout.declared
    ]
    covariance, order = shared["covariance"], [list(parameters).index(name) for name in expected]
    if covariance is not None and order:
        covariance = covariance[order][:, order]
    return BlockModel.assemble(layout, numbers, *ports, covariance).with_cautions(saved.findings)


def _built(part: SavedPart, kinds: dict[str, Any]) -> Any:
    if part.type in COMPOSITES:
        return COMPOSITES[part.type](*(_built(each, kinds) for each in part.parts))
    if part.type not in kinds:
        raise InputError(
            f"it uses {part.type!r}, which is not part of pyident. If that is a block of your "
            f"own, pass its class: pyident.load(path, blocks=[{part.type}])."
        )
    return construct(part.type, kinds[part.type], [], part.options)
