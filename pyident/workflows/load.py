"""Opening a saved model of any kind."""

import json
from importlib import import_module
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident._support.findings import warn
from pyident.models.catalogue import Kinds
from pyident.models.model import Model
from pyident.plants.plant import Plant

# For each kind: the newest version, and the module whose `from_document` reads all up to it.
_KINDS = {
    "blocks": (2, "pyident.models.block_file"),
    "calibrated-plant": (2, "pyident.plants.calibrated_file"),
}


def load(path: PathLike, blocks: Kinds = ()) -> Model:
    """Read a model that `save` wrote. No code runs, and nothing that the file names is imported.

    Each of the model's `cautions` is given as a PyidentWarning.

    Args:
        path: The model's file.
        blocks: The classes of any blocks of your own that the model uses.

    Returns:
        A model of blocks, or a calibrated plant.

    Example:
        >>> pyident.load(pyident.BlockModel("fopdt").save("model.json"))
        <BlockModel fopdt: u -> y, dt=1 s>
    """
    model = read_model(path, blocks)
    warn(*model.cautions)
    return model


def plant_or_model(source: PathLike) -> "Model | Plant":
    """A saved model, if the name ends in .json, and otherwise whatever `Plant` takes."""
    return load(source) if Path(source).suffix.lower() == ".json" else Plant(source)


def read_model(path: PathLike, blocks: Kinds = ()) -> Model:
    """The same with no warnings, for a model that is only the start of another fit."""
    document = _document(path)
    kind, version = document["kind"], document.get("version")
    if not isinstance(version, int) or isinstance(version, bool) or version < 1:
        raise InputError(f"{path} is damaged: its version is {version!r}.")
    if kind not in _KINDS or version > _KINDS[kind][0]:
        raise InputError(
            f"{path} holds a model of kind {kind!r}, version {version}, which this pyident does "
            "not know. If a newer pyident wrote it, upgrade."
        )
    try:
        model: Model = import_module(_KINDS[kind][1]).from_document(document, blocks)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the file"
        raise InputError(f"{path} is damaged: {place}: {first['msg']}.") from None
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    return model


def _document(path: PathLike) -> dict[str, Any]:
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is no model file: it is not valid JSON ({error})."
        ) from None
    if not (isinstance(document, dict) and isinstance(document.get("kind"), str)):
        raise InputError(f"{path} is damaged, or is no model file: it does not state its kind.")
    return document
