"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from spf_localization.jit.dispatcher import Dispatcher, Pipeline

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorize, but NaN and Inf keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def compiled(function: _Function) -> _Function:
    """Compile with numba at the first call. It releases the GIL, and is cached on disk."""
    options = {"nopython": True, **_OPTIONS}
    dispatcher = Dispatcher(function, targetoptions=options, pipeline_class=Pipeline)
    dispatcher.enable_caching()
    return cast(_Function, dispatcher)


def inlined(function: _Function) -> _Function:
    """A helper for compiled loops, pasted into its callers so that arrays pass for free."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


# In compiled loops, a 32-bit integer. Floats convert to that in vectors on any processor.
as_int32 = cast(Callable[[Any], int], np.int32)


def _count_bits(_: Any, word: Any) -> tuple[Any, Callable[..., Any]]:
    return word(word), lambda context, builder, signature, words: builder.ctpop(words[0])


# In compiled loops, the number of set bits of an integer: one instruction on most processors.
count_bits = cast(Callable[[int], int], intrinsic(_count_bits))


def _prefetch(_: Any, address: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        # To be read, kept in every level of the cache, and data rather than code.
        builder.call(function, [builder.inttoptr(addresses[0], pointer), *map(number, (0, 3, 1))])

    return numba.void(address), emit


# In compiled loops, starts to load an address into the cache. It changes no result.
prefetch = cast(Callable[[Any], None], intrinsic(_prefetch))
