"""A run's summary as figures and sentences, for the terminal and the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spf_localization.evaluation.metrics import WRONG_M, Comparison
from spf_localization.evaluation.scan_log import REASONS, STATES, ScanTable
from spf_localization.localization.motion.health import ABSENT, IN_USE
from spf_localization.localization.types import Reason

SUMMARY_VERSION = 1
# The states, and a tracked pose that the reference contradicts.
CONDITIONS = (*(state.value for state in STATES), "wrong")
NEVER_LOCALIZED_ADVICE = (
    "Is this the recording's map, and is the sensor's mount right? "
    "If so, give a start with --initial-pose X Y YAW."
)


@dataclass(frozen=True)
class Episode:
    """Consecutive scans in one condition, or with one status of a sensor."""

    condition: str
    first_row: int
    scans: int


def conditions(table: ScanTable, comparison: Comparison | None) -> np.ndarray:
    """Each scan's index into CONDITIONS; a higher one is worse."""
    codes = table.states.copy()
    if comparison:
        codes[comparison.scored & (comparison.position_m > WRONG_M)] = CONDITIONS.index("wrong")
    return codes


def failure_episodes(codes: np.ndarray) -> list[Episode]:
    """The episodes in which the state was not `tracking` or the pose was wrong."""
    return [episode for episode in _episodes(codes, CONDITIONS) if codes[episode.first_row]]


def sensor_episodes(table: ScanTable) -> dict[str, list[Episode]]:
    """Each sensor's statuses over the whole run, LiDARs first."""
    names = dict.fromkeys(name for statuses in table.sensor_statuses for name in statuses)
    episodes = {}
    for name in sorted(names, key=lambda name: not name.startswith("lidar")):
        # A LiDAR has no entry of its own until a second one has been seen.
        texts = [statuses.get(name, "not reported") for statuses in table.sensor_statuses]
        distinct, codes = np.unique(texts, return_inverse=True)
        episodes[name] = _episodes(codes[table.sensors], distinct.tolist())
    return episodes


def _episodes(codes: np.ndarray, names: Sequence[str]) -> list[Episode]:
    edges = np.flatnonzero(np.diff(codes, prepend=-1, append=-1))
    return [
        Episode(names[codes[start]], start, length)
        for start, length in zip(edges.tolist(), np.diff(edges).tolist(), strict=False)
    ]


def timing_statistics(ms: np.ndarray) -> dict[str, float]:
    """The median, 99th percentile, maximum and mean of the time per scan."""
    median, p99 = np.quantile(ms, [0.5, 0.99])
    values = {"median_ms": median, "p99_ms": p99, "max_ms": ms.max(), "mean_ms": ms.mean()}
    return {name: round(float(value), 3) for name, value in values.items()}


def support_statistics(table: ScanTable) -> dict[str, Any]:
    """How many scans had each reason, and how far the map held the tracked ones."""
    counts = {reason.value: int(np.sum(table.reasons == i)) for i, reason in enumerate(REASONS)}
    support = table.map_support[table.tracking & np.isfinite(table.map_support)]
    spread = None
    if len(support):
        spread = {"median": round(float(np.median(support)), 4), "min": float(support.min())}
    return {"reasons": {name: n for name, n in counts.items() if n}, "map_support": spread}


def verdict(summary: dict[str, Any]) -> tuple[str, str]:
    """A grade (good, mixed or bad) and a one-sentence result."""
    scans, tracked = summary["scans"], summary["states"]["tracking"]
    if not summary["localized"]:
        return "bad", f"Never localized in {counted(scans, 'scan')}"
    wrong = summary["errors"]["wrong_poses"] if summary["errors"] else 0
    if wrong:
        share = f"{tracked} of {counted(scans, 'scan')}"
        return "bad", f"Tracked {share}, but {wrong} of them over {WRONG_M:g} m off"
    if tracked == scans:
        return "good", "Tracked the only scan" if scans == 1 else f"Tracked all {scans} scans"
    before = summary["scans_to_localize"] - 1
    dropped = scans - before - tracked
    if not dropped:
        grade = "good" if tracked >= before else "mixed"
        return grade, f"Localized at scan {before + 1} of {scans} and never lost"
    ending = "and recovered" if summary["final_state"] == "tracking" else "and ended without it"
    grade = "bad" if dropped > tracked else "mixed"
    return grade, f"Lost the track for {dropped} of {scans} scans {ending}"


def figure_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Labelled lines for whichever figures a summary or an evaluation holds."""
    rows = _tracking_rows(summary) if summary.get("states") else []
    if support := summary.get("map_support"):
        rows.append(("Map support", "median {median:.2f}, least {min:.2f}".format(**support)))
    for name, count in sorted(summary.get("reasons", {}).items(), key=lambda item: -item[1]):
        if name != Reason.ON_MAP:
            rows.append((f"For {counted(count, 'scan')}", Reason(name).text))
    if summary.get("imu"):
        rows.append(("IMU in use", f"for {summary['imu_scans']} of {summary['scans']} scans"))
    rows += _sensor_rows(summary.get("sensors", {}))
    if summary.get("skipped_scans"):
        rows.append(("Skipped", f"{summary['skipped_scans']} with duplicate or late stamps"))
    if summary.get("unusable_scans"):
        rows.append(("Predicted through", f"{summary['unusable_scans']} with too few points"))
    if errors := summary["errors"]:
        rows += _error_rows(errors)
    elif summary.get("errors_note"):
        rows.append(("Errors", summary["errors_note"]))
    if reference := summary["reference"]:
        rows.append(("Reference", f"{reference['path']} ({reference['note']})"))
    if timing := summary.get("timing"):
        spread = "median {median_ms:.1f} ms, 99 % {p99_ms:.1f} ms, max {max_ms:.1f} ms"
        rows.append(("Time per scan", spread.format(**timing)))
    return rows


def percent(share: float) -> str:
    """A share as a percentage, rounded down so that only 1.0 gives 100 %."""
    return f"{math.floor(share * 1000 + 1e-9) / 10:g} %"


def counted(count: int, noun: str) -> str:
    """A count with its noun in the right number: `1 scan`, `2 scans`."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _tracking_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    counts = ", ".join(f"{count} {state}" for state, count in summary["states"].items())
    tracked = f"{percent(summary['tracked_share'])} ({counts})"
    fix = "never localized"
    if summary["localized"]:
        fix = f"{summary['time_to_localize_s']:.1f} s (scan {summary['scans_to_localize']})"
    return [("Scans tracked", tracked), ("Time to localize", fix)]


def _sensor_rows(sensors: dict[str, dict[str, int]]) -> list[tuple[str, str]]:
    """A row for the sensors that were always in use or absent, and one for each fault."""
    steady = [
        f"{', '.join(names)} {status}"
        for status in (IN_USE, ABSENT)
        if (names := [name for name, scans in sensors.items() if list(scans) == [status]])
    ]
    rows = [("Sensors", "; ".join(steady))] if steady else []
    for name, scans in sensors.items():
        if len(scans) > 1 or not scans.keys() & {IN_USE, ABSENT}:
            parts = (f"for {counted(count, 'scan')} {status}" for status, count in scans.items())
            rows.append(("Sensor", f"{name}: {'; '.join(parts)}"))
    return rows


def _error_rows(errors: dict[str, Any]) -> list[tuple[str, str]]:
    position = (
        "RMSE {rmse_m:.3f} m, 10 % quantile {q10_m:.3f} m, 90 % quantile {q90_m:.3f} m, "
        "max {max_m:.3f} m"
    )
    rotation = "RMSE {rotation_rmse_deg:.2f} deg, max {rotation_max_deg:.2f} deg"
    alignment = "after a rigid alignment" if errors["aligned"] else "not aligned"
    rows = [
        ("Position error", position.format(**errors)),
        ("Rotation error", rotation.format(**errors)),
        ("Compared", f"{counted(errors['poses'], 'pose')}, {alignment}"),
    ]
    if errors["wrong_poses"] == errors["poses"] and not errors["aligned"]:
        hint = "a wrong place, unless the reference is in another frame: then add --align"
        rows.append((f"All over {WRONG_M:g} m off", hint))
    if errors["inside_95_share"] is not None:
        inside = percent(errors["inside_95_share"])
        rows.append(("Uncertainty", f"reference inside the reported 95 % region for {inside}"))
    return rows
