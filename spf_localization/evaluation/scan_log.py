"""`scans.csv` and `trajectory.tum`: written as a replay goes, and read back for its statistics."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import xyz_quat_from_pose
from spf_localization.io.atomic import writing
from spf_localization.io.tables import Table
from spf_localization.localization.types import Estimate, Reason, State

# The columns of numbers and codes. One of text, `sensors`, follows them.
HEADER = (
    "stamp,state,x,y,z,qx,qy,qz,qw,cov_xx,cov_xy,cov_xz,cov_yy,cov_yz,cov_zz,hypotheses,ms,"
    "fit,probability,iterations,usable,map_support,reason"
)
STATES = (State.TRACKING, State.SEARCHING, State.LOST)
_STATE_CODES = {state.value: code for code, state in enumerate(STATES)}
REASONS = tuple(Reason)
NO_REASON = -1
_REASON_CODES = {reason.value: code for code, reason in enumerate(REASONS)}
_READ_NAMES = HEADER[: HEADER.index(",probability")].split(",")
_OPTIONAL_NAMES = ("probability", "map_support", "reason", "sensors")
_WHAT = "a replay's scans.csv"
_UPPER = np.triu_indices(3)
_SYMMETRIC = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
# Rows are formatted in batches, which costs a tenth as much, yet reach the disk promptly.
_BATCH_SCANS = 50
_BATCH_S = 0.25


class ScanLog:
    """Appends estimates to a run's two per-scan files, which must not exist yet."""

    def __init__(self, folder: Path) -> None:
        self._scans = (folder / "scans.csv").open("x")
        self._trajectory = (folder / "trajectory.tum").open("x")
        self._scans.write(HEADER + ",sensors\n")
        self._pending: list[tuple[Estimate, float]] = []
        self._due_s = 0.0

    def add(self, estimate: Estimate, ms: float) -> None:
        """Record one scan's estimate and the time it took."""
        self._pending.append((estimate, ms))
        if len(self._pending) >= _BATCH_SCANS or time.monotonic() >= self._due_s:
            with writing(self._scans.name):
                self._flush()

    def close(self) -> None:
        """Write what is pending."""
        with writing(self._scans.name), self._scans:
            try:
                self._flush()
            finally:
                with writing(self._trajectory.name):
                    self._trajectory.close()

    def _flush(self) -> None:
        pending, self._pending = self._pending, []
        poses = [e.T_map_base for e, _ in pending if e.T_map_base is not None]
        rows = iter(xyz_quat_from_pose(np.array(poses)).tolist() if poses else ())
        tracked = []
        for estimate, ms in pending:
            stamp = f"{estimate.stamp_s:.6f}"
            pose, covariance = [""] * 7, [""] * 6
            if estimate.T_map_base is not None:
                row = next(rows)
                pose = [f"{v:.6f}" for v in row[:3]] + [f"{v:.9f}" for v in row[3:]]
            if estimate.covariance is not None:
                covariance = [f"{v:.8e}" for v in estimate.covariance[_UPPER].tolist()]
            best = f"{estimate.hypotheses[0].probability:.4f}" if estimate.hypotheses else ""
            self._scans.write(
                f"{stamp},{estimate.state.value},{','.join(pose + covariance)},"
                f"{len(estimate.hypotheses)},{ms:.3f},{estimate.fit:.4f},{best},"
                f"{estimate.iterations},{estimate.usable:d},"
                f"{estimate.map_support:.4f},{estimate.reason.value},"
                f"{_sensors_cell(tuple(estimate.sensors.items()))}\n"
            )
            if estimate.state is State.TRACKING:
                tracked.append(f"{stamp} {' '.join(pose)}\n")
        with writing(self._trajectory.name):
            self._trajectory.writelines(tracked)
            self._trajectory.flush()
        self._scans.flush()
        self._due_s = time.monotonic() + _BATCH_S


@lru_cache(maxsize=64)
def _sensors_cell(statuses: tuple[tuple[str, str], ...]) -> str:
    """`name=status|name=status`, percent-encoded so that no name ends the cell or is a formula."""
    return "|".join(
        "=".join(quote(text, safe=" :/()", errors="replace") for text in pair) for pair in statuses
    )


def _parse_sensors(cell: str) -> dict[str, str]:
    pairs = (entry.partition("=") for entry in cell.split("|"))
    return {unquote(name): unquote(status) for name, _, status in pairs if status}


@dataclass(frozen=True, eq=False)
class ScanTable:
    """The columns of `scans.csv`, with NaN for empty cells.

    `states` index `STATES`, `reasons` index `REASONS`, and `sensors` index `sensor_statuses`, the
    distinct values of `Estimate.sensors`. The files of release 0.1.0 give `NO_REASON` and a
    `map_support` of NaN, and those up to 0.2.0 name no sensor.
    """

    stamps_s: np.ndarray
    states: np.ndarray
    xyz_quat: np.ndarray
    covariance_upper: np.ndarray
    hypotheses: np.ndarray
    ms: np.ndarray
    fit: np.ndarray
    probability: np.ndarray
    map_support: np.ndarray
    reasons: np.ndarray
    sensors: np.ndarray
    sensor_statuses: list[dict[str, str]]

    @property
    def tracking(self) -> np.ndarray:
        """Which scans are in state `tracking`."""
        return self.states == STATES.index(State.TRACKING)

    @property
    def elapsed_s(self) -> np.ndarray:
        """Time since the first scan, which carries on where the stamps jump back."""
        return np.cumsum(np.maximum(np.diff(self.stamps_s, prepend=self.stamps_s[:1]), 0.0))

    def covariances(self, rows: np.ndarray) -> np.ndarray:
        """(N, 3, 3) position covariances of some scans."""
        return self.covariance_upper[rows][:, _SYMMETRIC]


def is_scan_log(path: Path) -> bool:
    """Whether the file has the columns of a replay's `scans.csv`."""
    try:
        return Table(path, _WHAT).columns(*_READ_NAMES) is not None
    except InputError:
        return False


def read_scan_log(path: Path) -> ScanTable:
    """Read `scans.csv`, also after a spreadsheet has saved it."""
    sensor_codes: dict[str, int] = {}
    rows = np.fromiter(_cells(Table(path, _WHAT), sensor_codes), dtype=float)
    rows = rows.reshape(-1, len(_READ_NAMES) + len(_OPTIONAL_NAMES))
    return ScanTable(
        stamps_s=rows[:, 0],
        states=rows[:, 1].astype(np.int8),
        xyz_quat=rows[:, 2:9],
        covariance_upper=rows[:, 9:15],
        hypotheses=rows[:, 15],
        ms=rows[:, 16],
        fit=rows[:, 17],
        probability=rows[:, 18],
        map_support=rows[:, 19],
        reasons=rows[:, 20].astype(np.int8),
        sensors=rows[:, 21].astype(np.int32),
        sensor_statuses=[_parse_sensors(cell) for cell in sensor_codes],
    )


def _cells(table: Table, sensor_codes: dict[str, int]) -> Iterator[float]:
    """Every cell as a number. Each new `sensors` cell gets the next code in `sensor_codes`."""
    columns = table.columns(*_READ_NAMES)
    if columns is None:
        raise InputError(f"{table.path} lacks some columns: give {_WHAT}")
    optional = [table.columns(name) for name in _OPTIONAL_NAMES]
    for line, cells in table.rows():
        stamp, state, *others = (cells[column] for column in columns)
        *shares, reason, sensors = (cells[found[0]] if found else "" for found in optional)
        stamp_s = table.number(line, stamp)
        code = _STATE_CODES.get(state.lower())
        if code is None or not math.isfinite(stamp_s):
            raise InputError(f"{table.path}, line {line}: no valid stamp and state: remove it")
        yield from (stamp_s, code)
        yield from (table.number(line, cell) if cell else math.nan for cell in others + shares)
        yield _REASON_CODES.get(reason.lower(), NO_REASON)
        yield sensor_codes.setdefault(sensors, len(sensor_codes))
