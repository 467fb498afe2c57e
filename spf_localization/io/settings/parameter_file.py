"""Reads and writes ROS 2 parameter files, for both the command line and the node."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from spf_localization.errors import InputError
from spf_localization.io.atomic import atomic_write
from spf_localization.io.files import user_path
from spf_localization.localization.config import CONFIG_VERSION, SETTINGS, Config, Setting

NODE_NAME = "spf_localization"
_SECTION = "ros__parameters"
_MAX_BYTES = 1_000_000
_MAX_DEPTH = 12
_MAX_KEYS = 50_000
# Declared by ROS itself, or by Nav2's lifecycle nodes, on every node.
_ROS_KEYS = {
    "use_sim_time",
    "start_type_description_service",
    "qos_overrides",
    "diagnostic_updater",
    "bond_disable_heartbeat_timeout",
    "bond_heartbeat_period",
}
_BOOLEANS = yaml.SafeLoader.bool_values | {"y": True, "n": False}

_Entries = list[tuple[str, yaml.Node]]


def read_parameters(path: str | Path) -> dict[str, Any]:
    """The settings that a file sets, by parameter name, each one checked.

    The file is a ROS 2 parameter file, which may also hold other nodes' sections, or just the
    settings. Keys may be nested or dotted.
    """
    path = user_path(path)
    try:
        values: dict[str, Any] = {}
        for entries in _own_sections(_sections(_parse(path))):
            values |= _section_values(entries)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return values


def parse_setting(name: str, text: str) -> Any:
    """The checked value of one setting, from the text that a user typed for it."""
    if name not in SETTINGS:
        Config().updated({name: text})  # Raises, naming the nearest setting.
    kind = type(SETTINGS[name].default)
    value: Any = text
    if kind is bool:
        value = _BOOLEANS.get(text.lower(), text)
    elif kind is not str:
        for number in (float, int):
            with contextlib.suppress(ValueError):
                value = number(text)
    if name == "config_version" and isinstance(value, int) and value > CONFIG_VERSION:
        raise InputError(f"config_version {value} is from a newer release: update {NODE_NAME}")
    return SETTINGS[name].checked(value)


def write_parameters(path: str | Path, config: Config) -> None:
    """Write every setting as a file that `read_parameters` and the node both accept."""
    with atomic_write(path) as file:
        file.write(parameter_file_text(config.as_parameters()).encode())


def parameter_file_text(values: Mapping[str, Any], *, commented: bool = False) -> str:
    """A ROS 2 parameter file that sets `values`, under any node name and in any namespace."""
    lines = ["/**:", f"  {_SECTION}:"]
    for name, value in values.items():
        if commented:
            setting = SETTINGS[name]
            allowed = allowed_values(setting)
            lines.append(f"    # {setting.description}" + (f" ({allowed})" if allowed else ""))
        lines.append(f"    {name}: {yaml_value(value)}")
    return "\n".join(lines) + "\n"


def yaml_value(value: Any) -> str:
    """A value as YAML, with text quoted and a point in floats so that ROS infers its type."""
    style = '"' if isinstance(value, str) else None
    text = yaml.safe_dump(value, default_style=style, allow_unicode=True, width=math.inf)
    return text.splitlines()[0]


def allowed_values(setting: Setting) -> str:
    """The choices, or the range with its unit; empty if any value of the type will do."""
    if setting.bounds:
        low, high = (f"{bound:.12g}" for bound in setting.bounds)
        return low if low == high else f"{low} to {high} {setting.unit}".strip()
    return ", ".join(setting.choices)


def _parse(path: Path) -> yaml.Node | None:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{error.strerror}: name a YAML parameter file") from None
    if len(content) > _MAX_BYTES:
        raise InputError("too large for a parameter file: name a YAML file of settings")
    try:
        # Nodes, not values: PyYAML would read `1e-3` as text and `010` as 8, unlike ROS.
        return yaml.compose(content, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        remedy = "write `name: value` lines, indented with spaces"
        raise InputError(f"line {line} is not valid YAML ({error.problem}): {remedy}") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError("not YAML text: save the settings as UTF-8") from None


def _leaves(node: yaml.Node, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], yaml.Node]]:
    if not isinstance(node, yaml.MappingNode) or len(keys) > _MAX_DEPTH:
        yield keys, node
        return
    for key, child in node.value:
        yield from _leaves(child, (*keys, key.value if isinstance(key.value, str) else "?"))


def _sections(root: yaml.Node | None) -> dict[str | None, _Entries]:
    """Entries grouped by full node name, or under None if they belong to no node."""
    if not isinstance(root, yaml.MappingNode):
        raise InputError("holds no settings: write `name: value` lines")
    sections: dict[str | None, _Entries] = {}
    for count, (keys, node) in enumerate(_leaves(root, ())):
        if count > _MAX_KEYS:
            raise InputError(f"more than {_MAX_KEYS} keys: name a YAML file of settings")
        if _SECTION in keys:
            split = keys.index(_SECTION)
            owner = "/".join(key.strip("/") for key in keys[:split])
            entries = sections.setdefault(owner, [])
            if keys[split + 1 :]:
                entries.append((".".join(keys[split + 1 :]), node))
        elif len(keys) > 1 and (keys[0].startswith("/") or keys[0] == NODE_NAME):
            raise InputError(
                f"{keys[0]!r} holds {keys[1]!r}: put its settings under {_SECTION!r} "
                "(two underscores)"
            )
        else:
            sections.setdefault(None, []).append((".".join(keys), node))
    return sections


def _own_sections(sections: dict[str | None, _Entries]) -> list[_Entries]:
    """The sections that apply to this node, the most specific last."""
    if len(sections) <= 1:
        return list(sections.values())
    if None in sections:
        name, node = sections[None][0]
        raise InputError(f"{_line(node)}: {name!r} is outside {_SECTION!r}: indent it under that")
    names = [str(name) for name in sections]
    wildcards = [name for name in names if name.endswith("*")]
    own = [name for name in names if name.rpartition("/")[2] == NODE_NAME]
    if len([name for name in own if "*" not in name]) > 1:
        raise InputError(f"has settings for {' and '.join(own)}: copy one into a file of its own")
    if not own and not wildcards:
        raise InputError(f"has no section for {NODE_NAME}, only {', '.join(names)}: add one")
    if len(own) + len(wildcards) < len(names):
        # In a file that several nodes share, a wildcard also holds the others' parameters.
        for name in wildcards:
            sections[name] = [entry for entry in sections[name] if entry[0] in SETTINGS]
    return [sections[name] for name in wildcards + sorted(own, key=lambda name: "*" not in name)]


def _section_values(entries: _Entries) -> dict[str, Any]:
    values: dict[str, Any] = {}
    # The version goes first: it explains why other keys are unknown.
    for name, node in sorted(entries, key=lambda entry: entry[0] != "config_version"):
        if name.partition(".")[0] in _ROS_KEYS:
            continue
        try:
            value = _value(name, node)
            if values.setdefault(name, value) != value:
                raise InputError(f"{name} is set twice: remove one")
        except InputError as error:
            raise InputError(f"{_line(node)}: {error}") from None
    return values


def _value(name: str, node: yaml.Node) -> Any:
    if not isinstance(node, yaml.ScalarNode) and name in SETTINGS:
        raise InputError(f"{name} is a list: give it a single value")
    if any(known.startswith(f"{name}.") for known in SETTINGS):
        raise InputError(f"{name} is a group: set {name}.x, {name}.y and so on")
    return parse_setting(name, "" if node.tag.endswith(":null") else node.value)


def _line(node: yaml.Node) -> str:
    return f"line {node.start_mark.line + 1}"
