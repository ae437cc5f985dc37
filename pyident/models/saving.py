"""Writing a model file, as JSON that a person can read."""

import json
import math
from pathlib import Path
from typing import Any

from pyident._support.errors import InputError
from pyident._support.files import PathLike, write_text


def write_model(document: dict[str, Any], path: PathLike) -> Path:
    lines = [f" {_json(key)}: {_spread(value)}" for key, value in _plain(document).items()]
    return write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _spread(value: Any) -> str:
    """One line for each entry, so that a person can read the file and a diff is short."""
    if value and isinstance(value, dict):
        return "{\n" + ",\n".join(f"  {_json(k)}: {_json(v)}" for k, v in value.items()) + "\n }"
    if value and isinstance(value, list):
        return "[\n" + ",\n".join(f"  {_json(each)}" for each in value) + "\n ]"
    return _json(value)


def _plain(value: Any) -> Any:
    """Strict JSON has no infinity or NaN, so they become the texts "inf", "-inf" and "nan"."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if not isinstance(value, str | int | float | None):
        raise InputError(
            f"Cannot save {value!r}: a block's options must be numbers, text or lists."
        )
    return value
