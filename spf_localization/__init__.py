"""3D LiDAR localization in a prior map with the Stein particle filter.

The public API is the names in `__all__`, and those of `spf_localization.stein`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spf_localization.errors import InputError
    from spf_localization.io.maps.loading import load_map
    from spf_localization.localization.config import Config
    from spf_localization.localization.localizer import Localizer
    from spf_localization.localization.types import (
        Estimate,
        Extrapolation,
        Hypothesis,
        Reason,
        Scan,
        State,
    )
    from spf_localization.mapping.point_map import PointMap

__all__ = [
    "Config",
    "Estimate",
    "Extrapolation",
    "Hypothesis",
    "InputError",
    "Localizer",
    "PointMap",
    "Reason",
    "Scan",
    "State",
    "load_map",
]
# Imported on first use, so that `spfloc --help` does not wait for numba.
_MODULES = {
    "Config": "localization.config",
    "InputError": "errors",
    "Localizer": "localization.localizer",
    "PointMap": "mapping.point_map",
    "load_map": "io.maps.loading",
    **dict.fromkeys(
        ("Estimate", "Extrapolation", "Hypothesis", "Reason", "Scan", "State"), "localization.types"
    ),
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
