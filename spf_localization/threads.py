"""Splits compiled loops among threads that sleep while idle."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

# Waking a thread costs about as much as this many inner-loop passes.
_MIN_PASSES_PER_THREAD = 40_000


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "spf")


def in_slices(work: Callable[[slice], None], rows: int, passes_per_row: int, threads: int) -> None:
    """Call `work` on slices that cover `rows`, in parallel if there is enough to do."""
    parts = min(threads, rows, rows * passes_per_row // _MIN_PASSES_PER_THREAD)
    if parts <= 1:
        work(slice(0, rows))
        return
    slices = [slice(rows * i // parts, rows * (i + 1) // parts) for i in range(parts)]
    others = [_pool(threads - 1).submit(work, part) for part in slices[1:]]
    work(slices[0])
    for other in others:
        other.result()
