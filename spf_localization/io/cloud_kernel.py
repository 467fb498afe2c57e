"""The compiled loop that picks points straight out of a cloud's bytes."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from spf_localization.jit import compiled, prefetch

# The loop reads these time types itself, and knows them by their place here.
TIME_TYPES = (np.dtype("u4"), np.dtype("f4"), np.dtype("f8"))
NO_TIME = -1
# Some drivers mark a missing return with a huge number.
_MAX_COORDINATE_M = 1e8
# A processor reads ahead by itself only within a page of memory.
_BYTES_AHEAD = 4096


@intrinsic
def _load(typing_context: Any, data: Any, position: Any, kind: Any) -> Any:
    """The number of type `kind` at any byte position, aligned or not. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        pointer = context.get_value_type(signature.return_type).as_pointer()
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), pointer)
        return builder.load(address, align=1)

    return kind.instance_type(data, types.int64, kind), generate


load: Any = _load


@compiled
def pick_points(
    data: np.ndarray,
    shape: tuple[int, int],
    strides: tuple[int, int],
    offsets: tuple[int, int, int, int],
    time_type: int,
    budget: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `budget` valid float32 points and their raw times. The caller has checked the sizes."""
    x_at, y_at, z_at, time_at = offsets
    starts = np.empty(shape[0] * shape[1], np.uint32)
    valid = 0
    for row in range(shape[0]):
        start = row * strides[0]
        for _ in range(shape[1]):
            prefetch(np.int64(data.ctypes.data) + start + _BYTES_AHEAD)
            size = (
                abs(load(data, start + x_at, np.float32))
                + abs(load(data, start + y_at, np.float32))
                + abs(load(data, start + z_at, np.float32))
            )
            # No branch: missing returns come in no pattern that a processor could predict.
            starts[np.uint64(valid)] = start
            valid += (size > np.float32(0.0)) & (size < np.float32(_MAX_COORDINATE_M))
            start += strides[1]

    kept = min(valid, budget)
    if kept < valid:
        # One point from each run of neighbours, at a hashed place in it: a fixed stride
        # would keep the same few beams of every column.
        run = valid / kept
        low = 0
        for i in range(kept):
            high = min(int((i + 1) * run + 1e-6), valid)
            mixed = ((i + 1) * 0x61C88647) & 0xFFFFFFFF
            mixed = ((mixed ^ (mixed >> 15)) * 0x2C1B3C6D) & 0xFFFFFFFF
            mixed = ((mixed ^ (mixed >> 13)) * 0x297A2D39) & 0xFFFFFFFF
            starts[i] = starts[low + ((mixed * (high - low)) >> 32)]
            low = high

    points = np.empty((kept, 3), np.float32)
    times = np.empty(0 if time_type == NO_TIME else kept)
    for i in range(kept):
        start = int(np.int64(starts[i]))
        points[i, 0] = load(data, start + x_at, np.float32)
        points[i, 1] = load(data, start + y_at, np.float32)
        points[i, 2] = load(data, start + z_at, np.float32)
        if time_type == 0:
            times[i] = load(data, start + time_at, np.uint32)
        elif time_type == 1:
            times[i] = load(data, start + time_at, np.float32)
        elif time_type == 2:
            times[i] = load(data, start + time_at, np.float64)
    return points, times
