"""The file that lets the node resume after a reboot."""

import hashlib
import json
import logging
import threading
from typing import NamedTuple

import numpy as np

from spf_localization.geometry import is_pose
from spf_localization.io.atomic import atomic_write
from spf_localization.io.files import MAX_COORDINATE_M, printable, user_path
from spf_localization.io.maps.map_file import open_map
from spf_localization.localization.config import Config

_log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_PERIOD_S = 1.0
# In metres and radians. A parked robot must not wear out its flash memory.
_MIN_CHANGE = 0.1
_PROBE_BYTES = 65_536


class _PoseOnMap(NamedTuple):
    map_id: str
    T_map_base: np.ndarray

    def is_near(self, other: "_PoseOnMap") -> bool:
        change = abs(self.T_map_base - other.T_map_base).max()
        return self.map_id == other.map_id and change < _MIN_CHANGE


class LastPose:
    """Reads and writes `last_pose_path`. A failure costs a notice, and is never raised."""

    def __init__(self, config: Config, map_id: str) -> None:
        self._path = user_path(config.last_pose_path)
        self._base_frame = config.base_frame_id
        # Of the map that the poses are on from now: see `map_identity`.
        self.map_id = map_id
        # Each in one piece, so that the writing thread never pairs a pose with another map.
        self._newest: _PoseOnMap | None = None
        self._stored: _PoseOnMap | None = None
        self._write_failed = False
        self._stopping = threading.Event()

    def read(self) -> np.ndarray | None:
        """The stored `T_map_base`, if there is one for this map and base frame."""
        try:
            with open(self._path, "rb") as file:
                return self._parse(json.loads(file.read(_PROBE_BYTES)))
        except FileNotFoundError:
            _log.info("No pose is stored in %s yet", self._path)
        except (OSError, ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
            self._ignore(f"it cannot be read ({printable(error)})")
        return None

    def note(self, T_map_base: np.ndarray) -> None:
        """Take in the newest tracked pose."""
        self._newest = _PoseOnMap(self.map_id, T_map_base)

    def start(self) -> None:
        """Keep the file up to date, on a thread, because a disk can take long to sync."""
        self._stopping.clear()
        self._thread = threading.Thread(target=self._run, name="last pose", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Store the newest pose, and end the thread."""
        self._stopping.set()
        self._thread.join()

    def _parse(self, stored: dict) -> np.ndarray | None:
        if stored["format_version"] != FORMAT_VERSION:
            self._ignore(f"its format_version is not {FORMAT_VERSION}")
            return None
        if stored["identity"] != self._identity(self.map_id):
            self._ignore("it is of another map or base frame")
            return None
        T_map_base = np.array(stored["T_map_base"], float)
        if not (is_pose(T_map_base) and np.abs(T_map_base).max() < MAX_COORDINATE_M):
            raise ValueError("T_map_base is not a pose")
        return T_map_base

    def _identity(self, map_id: str) -> dict[str, str]:
        return {"map": map_id, "base": self._base_frame}

    def _ignore(self, cause: str) -> None:
        _log.warning("Ignoring the pose in %s: %s. Tracking will replace it", self._path, cause)

    def _run(self) -> None:
        while not self._stopping.wait(_PERIOD_S):
            self._write()
        self._write()

    def _write(self) -> None:
        pose = self._newest
        if pose is None or (self._stored and pose.is_near(self._stored)):
            return
        content = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity(pose.map_id),
            "T_map_base": pose.T_map_base.tolist(),
        }
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(self._path) as file:
                file.write(json.dumps(content).encode())
        except OSError as error:
            if not self._write_failed:
                _log.warning("The pose is not stored (%s): choose another last_pose_path", error)
            self._write_failed = True
        else:
            self._stored = pose


def map_identity(map_path: str) -> str:
    """A hash of each file's size and ends. Names and dates are left out, so a copy matches."""
    digest = hashlib.sha256()
    for path in open_map(map_path).files:
        size = path.stat().st_size
        with open(path, "rb") as file:
            digest.update(str(size).encode() + file.read(_PROBE_BYTES))
            file.seek(max(size - _PROBE_BYTES, 0))
            digest.update(file.read())
    return digest.hexdigest()
