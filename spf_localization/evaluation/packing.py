"""Packs a column of numbers into short text, for `unpack` in the page's run.js."""

import base64
import zlib
from typing import Any

import numpy as np

# Differences of such integers stay exact in JavaScript's numbers.
_MAX_INTEGER = 2**50


def pack(values: np.ndarray, decimals: int = 0) -> dict[str, Any]:
    """The values rounded to some decimals, in about a byte each. Those not finite become NaN.

    Each is coded as its difference from the last finite one: 0 for NaN, then 1, 2, 3, 4, ... for
    0, -1, 1, -2, ... All the lowest bytes come first, then the next, as that deflates best.
    """
    finite = np.isfinite(values)
    limit = _MAX_INTEGER / 10**decimals
    integers = np.rint(np.clip(values[finite].astype(float), -limit, limit) * 10**decimals)
    differences = np.diff(integers.astype(np.int64), prepend=0)
    codes = np.zeros(len(values), dtype="<u8")
    codes[finite] = 2 * np.abs(differences) + (differences >= 0)
    width = (int(codes.max(initial=1)).bit_length() + 7) // 8
    planes = codes.view(np.uint8).reshape(-1, 8)[:, :width].T
    deflated = base64.b64encode(zlib.compress(planes.tobytes())).decode()
    return {"count": len(values), "decimals": decimals, "deflated": deflated}
