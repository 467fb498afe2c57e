"""The typed configuration as ROS parameters."""

import difflib
import logging
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from spf_localization.errors import InputError
from spf_localization.localization.config import MAP_SETTINGS, SETTINGS, Config, Setting

_log = logging.getLogger(__name__)
_MIN_TYPO_SIMILARITY = 0.85


def declare(node: Node) -> Config:
    """Declare every setting, and return the configuration that the node was started with."""
    # rclpy has no public view of these. Checking them here, before they are declared, accepts
    # `x: 1` for a float and gives the same messages as the command line.
    overrides = {name: parameter.value for name, parameter in node._parameter_overrides.items()}
    config = Config().updated({name: overrides[name] for name in overrides if name in SETTINGS})
    _check_unknown(
        [name for name in overrides if not (name in SETTINGS or node.has_parameter(name))]
    )
    for name, value in config.as_parameters().items():
        node.declare_parameter(name, value, _descriptor(SETTINGS[name]), ignore_override=True)
    return config


def updated_config(config: Config, parameters: list[Any], *, configured: bool) -> Config:
    """The configuration after a request to set parameters, or an InputError with the reason."""
    values = {p.name: p.value for p in parameters if p.name in SETTINGS}
    for name, value in values.items():
        setting = SETTINGS[name]
        is_fixed = configured and not (setting.live or name in MAP_SETTINGS)
        if is_fixed and value != getattr(config, setting.attribute):
            raise InputError(
                f"{name} cannot change while the node is configured: "
                "restart it, or deactivate it and clean it up first"
            )
    return config.updated(values)


def _check_unknown(names: list[str]) -> None:
    """Refuse a misspelt name, but allow others: a `/**` section also serves other nodes."""
    for name in names:
        if nearest := difflib.get_close_matches(name, SETTINGS, 1, _MIN_TYPO_SIMILARITY):
            raise InputError(f"unknown parameter {name!r}: did you mean {nearest[0]!r}?")
    if foreign := [name for name in names if not name.startswith("qos_overrides.")]:
        _log.warning("Ignoring parameters that this node does not have: %s", ", ".join(foreign))


def _descriptor(setting: Setting) -> ParameterDescriptor:
    constraints = [f"One of {', '.join(setting.choices)}."] if setting.choices else []
    if setting.name in MAP_SETTINGS:
        constraints.append("A change at run time loads the map.")
    else:
        constraints.append("Changes at run time." if setting.live else "Read when configuring.")
    descriptor = ParameterDescriptor(
        description=setting.description + (f" Unit: {setting.unit}." if setting.unit else ""),
        additional_constraints=" ".join(constraints),
    )
    if setting.bounds:
        low, high = map(type(setting.default), setting.bounds)
        if isinstance(low, int):
            descriptor.integer_range = [IntegerRange(from_value=low, to_value=high)]
        else:
            descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    return descriptor
