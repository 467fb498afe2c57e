"""Prepared maps on disk: one versioned, checksummed .npz for each source and voxel size."""

import hashlib
import logging
import os
from pathlib import Path

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.atomic import atomic_write
from spf_localization.mapping.grid import NearestGrid
from spf_localization.mapping.point_map import PointMap

_log = logging.getLogger(__name__)

# Raise this whenever preparation or a map reader gives different arrays.
CACHE_VERSION = 2
_PROBE_BYTES = 65_536
_ARRAYS = ("origin_m", "surfels", "stands", "closeness", "up")


class MapCache:
    """The cache entry of one map. A failure to read or write it is logged, never raised."""

    def __init__(self, source: Path, files: list[Path], voxel_m: float, folder: str = "") -> None:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "spf_localization")
        name = hashlib.sha256(os.fsencode(f"{source.resolve()} {voxel_m}")).hexdigest()[:24]
        self._path = Path(os.path.expanduser(folder or default), f"{name}.npz")
        self._fingerprint = _fingerprint(files)

    def read(self) -> tuple[PointMap, list[str]] | None:
        """The map and its reader's notices, or None if absent, stale or damaged."""
        try:
            with open(self._path, "rb") as file, np.load(file) as stored:
                if stored["version"] != CACHE_VERSION or stored["source"] != self._fingerprint:
                    return None
                fine, coarse = (
                    NearestGrid(stored[f"{g}_table"], stored[f"{g}_cells"], float(stored[f"{g}_m"]))
                    for g in ("fine", "coarse")
                )
                parts = {name: stored[name] for name in _ARRAYS}
                return PointMap(**parts, fine=fine, coarse=coarse), stored["notices"].tolist()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except Exception as error:  # Damage can surface as any error of zipfile's or numpy's.
            _log.warning("The cached map %s is damaged (%s); preparing it again", self._path, error)
            return None

    def write(self, point_map: PointMap, notices: list[str]) -> None:
        """Store the map if the disk allows it."""
        arrays = {name: getattr(point_map, name) for name in _ARRAYS}
        arrays.update(version=CACHE_VERSION, source=self._fingerprint)
        arrays["notices"] = np.array(notices, str)
        for name, grid in (("fine", point_map.fine), ("coarse", point_map.coarse)):
            arrays.update(zip((f"{name}_table", f"{name}_cells", f"{name}_m"), grid, strict=True))
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(self._path) as file:
                np.savez(file, **arrays)
        except (OSError, InputError) as error:
            _log.warning(
                "The map is not cached (%s); set map_cache_dir to a writable folder", error
            )


def _fingerprint(files: list[Path]) -> str:
    """A hash of each file's name, size, modification time, and first and last bytes."""
    digest = hashlib.sha256()
    for path in files:
        status = path.stat()
        digest.update(os.fsencode(f"{path.name} {status.st_size} {status.st_mtime_ns}"))
        with open(path, "rb") as file:
            digest.update(file.read(_PROBE_BYTES))
            file.seek(max(status.st_size - _PROBE_BYTES, 0))
            digest.update(file.read())
    return digest.hexdigest()
