"""The small YAML files that lie beside a map."""

import math
from pathlib import Path
from typing import Any

import yaml

from spf_localization.errors import InputError
from spf_localization.io.files import first_bytes, float_or_nan, printable, reading

_MAX_BYTES = 1 << 16


def read_values(path: Path) -> dict[str, Any]:
    """The file's names and values."""
    first_bytes(path)
    with reading(path), path.open("rb") as file:
        content = file.read(_MAX_BYTES)
    try:
        # Every value as text, as Autoware's parser has it: `32E12` is no number.
        info = yaml.load(content, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError):
        info = None
    if not isinstance(info, dict):
        raise InputError(f"{path} is not valid YAML: write `name: value` lines, in UTF-8")
    return info


def text_at(info: dict[str, Any], key: str) -> str:
    """A name's value, or nothing."""
    value = info.get(key)
    return value.strip() if isinstance(value, str) else ""


def number_at(
    info: dict[str, Any], key: str, low: float, high: float, default: float = math.nan
) -> float:
    """A name's value, which must lie in a range. It is required unless there is a default."""
    text = text_at(info, key)
    value = float_or_nan(text) if text else default
    if not low <= value <= high:
        raise InputError(f"{key} is {printable(text)!r}: give a number from {low:g} to {high:g}")
    return value
