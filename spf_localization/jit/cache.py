"""A disk cache for compiled loops that notices a change in any file that they may use.

numba's own looks only at the time of the function's file, though the code of helpers and the values
of constants from other files are compiled in.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

# The module of an absolute import, and any names that are taken from it.
_IMPORT = re.compile(r"^[ ]*(?:import ([\w.]+)|from ([\w.]+) import (\([^)]*\)|.*))", re.MULTILINE)


class SourceCache(FunctionCache):
    """Holds a function's code for one content of its file and of the package's files it imports."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._digest = _digest(Path(function.__code__.co_filename), function.__module__)
        # In the name too, so that no process can pair a new index with old code.
        name = f"{self._impl.filename_base}.{self._digest}"
        self._cache_file = IndexDataCacheFile(self._cache_path, name, self._digest)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store the code, and delete that of other sources. A full disk only costs the cache."""
        name, python = re.split(r"-\d+(?=\.py)", self._impl.filename_base)
        with suppress(OSError):
            for path in Path(self._cache_path).glob(f"{name}-*{python}.*"):
                if self._digest not in path.name:
                    path.unlink(missing_ok=True)
            super().save_overload(sig, data)


@cache
def _digest(path: Path, module: str) -> str:
    """A hash of a module's file, and of those in its package that it imports, however remotely."""
    root, package = path.parents[module.count(".")], module.partition(".")[0]
    waiting, texts = [path], {}
    while waiting:
        if (path := waiting.pop()) not in texts:
            texts[path], imported = _read(path, root, package)
            waiting += imported
    return hashlib.sha256("\0".join(texts.values()).encode()).hexdigest()[:16]


@cache
def _read(path: Path, root: Path, package: str) -> tuple[str, list[Path]]:
    """A file's text, and the files of the package that it imports."""
    text, modules = path.read_text("utf-8"), []
    for whole, source, names in _IMPORT.findall(text):
        if (whole or source).partition(".")[0] == package:
            modules += [whole or source, *(f"{source}.{n}" for n in re.findall(r"\w+", names))]
    stems = [root.joinpath(*module.split(".")) for module in modules]
    files = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return text, [file for file in files if file.is_file()]
