"""Changes to how numba compiles. They rest on its internals, which `test_jit.py` checks."""

import gc
from contextlib import suppress
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from spf_localization.jit.cache import SourceCache

_CONFIG: Any = numba.config


class _Library(JITCodeLibrary):
    """A function's machine code, with its own copies of the functions that it calls.

    Copies round differently. Shared, as numba has them, the one that was loaded first would serve
    all callers, and a first start's results would differ from those of later ones.
    """

    def add_ir_module(self, ir_module: Any) -> None:
        """Leaves the wrapper that Python calls unoptimized: it only unpacks the arguments."""
        for function in ir_module.functions:
            if function.name.startswith("_ZN7cpython") and not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "spf_localization" in function.name:
                function.linkage = Linkage.private
        super()._optimize_final_module()


class Pipeline(Compiler):
    """numba's compiler, which then fills a `_Library`."""

    def compile_extra(self, func: Any) -> Any:
        """Compile one function."""
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class Dispatcher(CPUDispatcher):
    """numba's compiled function, made quicker to compile."""

    def enable_caching(self) -> None:
        """Cache on disk, if some folder is writable."""
        with suppress(RuntimeError, OSError):
            self._cache = SourceCache(self.py_func)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves all constant arguments, where numba would compile one for each."""
        return super().get_call_template([numba.types.unliteral(arg) for arg in args], kws)

    def compile(self, sig: Any) -> Any:
        """Compile or load, with two savings of about a sixth each.

        LLVM's first level of optimization vectorizes too, and the higher ones gave no faster scan.
        And Python's garbage collector waits, since it would walk numba's objects again and again.
        """
        with global_compiler_lock:
            level, was_collecting = _CONFIG.OPT, gc.isenabled()
            _CONFIG.OPT = type(level)(1)
            gc.disable()
            try:
                return super().compile(sig)
            finally:
                _CONFIG.OPT = level
                if was_collecting:
                    gc.enable()
