"""Message and service types whose packages a robot may lack: Nav2's, the bond's and Livox's."""

import importlib
from functools import cache
from typing import Any


@cache
def optional_type(name: str) -> Any:
    """The class of a type such as `bond/msg/Status`, or None if it is not installed."""
    module, _, attribute = name.replace("/", ".").rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute, None)
    except ImportError:
        return None
