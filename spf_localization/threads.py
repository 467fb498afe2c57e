"""Splits compiled loops among threads that sleep while idle."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import islice
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Waking a thread costs about as much as this many inner-loop passes.
_MIN_PASSES_PER_THREAD = 40_000


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "spf")


def in_turns(
    work: Callable[[_Item], _Result], items: Iterable[_Item], threads: int
) -> Iterator[_Result]:
    """The results of `work` in the items' order. No thread is busy while one is handed out."""
    waiting = iter(items)
    while turn := list(islice(waiting, threads)):
        others = [_pool(threads - 1).submit(work, item) for item in turn[1:]]
        yield from [work(turn[0]), *(other.result() for other in others)]


def in_shares(
    work: Callable[[_Item], _Result], items: Sequence[_Item], threads: int
) -> list[_Result]:
    """The results of `work` in the items' order. Each thread is woken once, for its share."""
    parts = in_slices(
        lambda part: list(map(work, items[part])), len(items), _MIN_PASSES_PER_THREAD, threads
    )
    return [result for part in parts for result in part]


def in_slices(
    work: Callable[[slice], _Result], rows: int, passes_per_row: int, threads: int
) -> list[_Result]:
    """The results of `work` on slices that cover `rows`, in parallel if there is enough to do."""
    parts = min(threads, rows, rows * passes_per_row // _MIN_PASSES_PER_THREAD)
    if parts <= 1:
        return [work(slice(0, rows))]
    slices = (slice(rows * i // parts, rows * (i + 1) // parts) for i in range(parts))
    return list(in_turns(work, slices, threads))
