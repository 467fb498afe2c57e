"""Writes `report.html`, a self-contained page of bounded size about one run."""

import base64
import json
from collections.abc import Iterator
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from spf_localization.evaluation.map_image import map_layers
from spf_localization.evaluation.metrics import CHI2_95_3D, WRONG_M, Comparison
from spf_localization.evaluation.scan_log import REASONS, ScanTable
from spf_localization.evaluation.snapshots import Snapshot
from spf_localization.evaluation.summary import (
    CONDITIONS,
    NEVER_LOCALIZED_ADVICE,
    Episode,
    conditions,
    counted,
    failure_episodes,
    figure_rows,
    percent,
    verdict,
)
from spf_localization.io.atomic import atomic_write
from spf_localization.localization.config import SETTINGS, Config
from spf_localization.localization.types import Reason

_PAGE = Path(__file__).with_name("page")
_MAX_BUCKETS = 1500
_MAX_EPISODES = 40


def write_report(
    path: Path,
    *,
    summary: dict[str, Any],
    config: Config,
    table: ScanTable,
    comparison: Comparison | None,
    snapshots: list[Snapshot],
    map_points: np.ndarray,
) -> None:
    """Write the page. Everything that came from the user is escaped."""
    codes = conditions(table, comparison)
    episodes = sorted(failure_episodes(codes), key=lambda e: -e.scans)
    rows = _sampled_rows(table, comparison, codes, [s.row for s in snapshots])
    # Plots get coordinates about an origin, as float32 cannot hold UTM's.
    origin = np.round(np.median(map_points[:: 1 + len(map_points) // 10_000, :2], axis=0), -1)
    tracked_xy = table.xyz_quat[table.tracking, :2] - origin
    data = {
        "origin": origin.tolist(),
        "conditions": CONDITIONS,
        "reasons": [reason.text for reason in REASONS],
        "layers": map_layers(map_points[:, :2] - origin, tracked_xy, config.map_voxel_m),
        "scans": len(codes),
        "samples": _samples(table, comparison, codes, rows, origin),
        "frames": [_snapshot_data(s, int(np.searchsorted(rows, s.row)), origin) for s in snapshots],
    }
    grade, headline = verdict(summary)
    settings = config.as_parameters().items()
    page = Template(_asset("report.html")).substitute(
        style=_asset("report.css"),
        script="\n".join(_asset(name) for name in ("plots.js", "report.js")),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False),
        grade=grade,
        headline=escape(headline),
        subtitle=escape(_subtitle(summary)),
        tiles=_tiles(summary),
        findings=_findings(summary, episodes, table, comparison),
        figures=_table(figure_rows(summary) + _input_rows(summary)),
        settings=_table([(k, str(v)) for k, v in settings if v != SETTINGS[k].default]),
        notices="".join(f"<li>{escape(n)}</li>" for n in summary["notices"]) or "<li>None.</li>",
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))


def _asset(name: str) -> str:
    return (_PAGE / name).read_text(encoding="utf-8")


def _sampled_rows(
    table: ScanTable, comparison: Comparison | None, codes: np.ndarray, snapshot_rows: list[int]
) -> np.ndarray:
    """The rows to plot: all of a short run, else the first and worst of each bucket."""
    severities = [codes, table.ms, -table.map_support]
    if comparison:
        severities.append(np.where(comparison.scored, comparison.position_m, -1.0))
    size = -(-len(codes) // _MAX_BUCKETS)
    rows = set(snapshot_rows)
    for start in range(0, len(codes), size):
        rows.update([start, *(start + int(v[start : start + size].argmax()) for v in severities)])
    return np.array(sorted(rows))


def _samples(
    table: ScanTable,
    comparison: Comparison | None,
    codes: np.ndarray,
    rows: np.ndarray,
    origin: np.ndarray,
) -> dict[str, Any]:
    covariances = np.nan_to_num(table.covariances(rows))
    bound_m = np.sqrt(CHI2_95_3D * np.maximum(np.linalg.eigvalsh(covariances)[:, -1], 0))
    bound_m[np.isnan(table.covariance_upper[rows, 0])] = np.nan
    columns = {
        "row": rows,
        "t": table.elapsed_s[rows],
        "condition": codes[rows],
        "x": table.xyz_quat[rows, 0] - origin[0],
        "y": table.xyz_quat[rows, 1] - origin[1],
        "z": table.xyz_quat[rows, 2],
        "bound": bound_m,
        "xx": covariances[:, 0, 0],
        "xy": covariances[:, 0, 1],
        "yy": covariances[:, 1, 1],
        "fit": table.fit[rows],
        "support": table.map_support[rows],
        "reason": table.reasons[rows],
        "ms": table.ms[rows],
        "hypotheses": table.hypotheses[rows],
    }
    if comparison:
        columns["error"] = comparison.position_m[rows]
        columns["rx"], columns["ry"] = (comparison.reference_xyz[rows, :2] - origin).T
    return {name: _base64(values) for name, values in columns.items()}


def _snapshot_data(snapshot: Snapshot, sample: int, origin: np.ndarray) -> dict[str, Any]:
    return {
        "sample": sample,
        "particles": _base64(snapshot.particles[:, [0, 1, 3]] - [*origin, 0]),
        "points": _base64(snapshot.points_map[:, :2] - origin),
        "hypotheses": _base64(snapshot.hypotheses - [*origin, 0]),
    }


def _base64(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _subtitle(summary: dict[str, Any]) -> str:
    first, *others = (Path(recording).name for recording in summary["recordings"])
    recording = f"{first} and {len(others)} more" if others else first
    cut = "" if summary["status"] == "finished" else f"Run {summary['status']} before the end. "
    return (
        f"{cut}{recording} on {Path(summary['map']).name}, {summary['duration_s']:.1f} s, "
        f"start: {summary['start']}"
    )


def _tiles(summary: dict[str, Any]) -> str:
    errors = summary["errors"]
    fix_s = summary["time_to_localize_s"]
    tiles = [
        (percent(summary["tracked_share"]), "of scans tracked"),
        ("never", "localized") if fix_s is None else (f"{fix_s:.1f} s", "to localize"),
    ]
    if errors:
        tiles.append((f"{errors['rmse_m']:.3f} m", "RMSE" + ", aligned" * errors["aligned"]))
        tiles.append((f"{errors['max_m']:.3f} m", "largest error"))
    tiles.append((f"{summary['timing']['median_ms']:.1f} ms", "per scan, median"))
    return "".join(f"<div><b>{value}</b>{label}</div>" for value, label in tiles)


def _findings(
    summary: dict[str, Any],
    episodes: list[Episode],
    table: ScanTable,
    comparison: Comparison | None,
) -> str:
    """The longest failure episodes in order of time, as buttons that move the slider."""
    elapsed_s = table.elapsed_s
    items = []
    for episode in sorted(episodes[:_MAX_EPISODES], key=lambda e: e.first_row):
        row = episode.first_row
        label = f"over {WRONG_M:g} m off" if episode.condition == "wrong" else episode.condition
        text = f"{label} at {elapsed_s[row]:.1f} s for {counted(episode.scans, 'scan')}"
        why = np.bincount(table.reasons[row : row + episode.scans]).argmax()
        items.append(_button(text, row, episode.condition, REASONS[why].text))
    if len(episodes) > _MAX_EPISODES:
        items.append(f"<span>and {len(episodes) - _MAX_EPISODES} shorter ones</span>")
    if not episodes:
        items.append("<span>Nowhere: every scan was tracked.</span>")
    unsupported = table.reasons == REASONS.index(Reason.DEAD_RECKONING)
    if unsupported.any():
        row = int(np.where(unsupported, table.map_support, np.inf).argmin())
        text = f"least map support at {elapsed_s[row]:.1f} s"
        items.append(_button(text, row, why=Reason.DEAD_RECKONING.text))
    if comparison:
        row = int(np.where(comparison.scored, comparison.position_m, -1.0).argmax())
        items.append(_button(f"largest error at {elapsed_s[row]:.1f} s", row))
    items += [f"<span>{escape(note)}</span>" for note in _notes(summary, comparison) if note]
    if summary["notices"]:
        items.append(f'<a href="#notices">{counted(len(summary["notices"]), "notice")}</a>')
    return "".join(items)


def _button(text: str, row: int, condition: str = "", why: str = "") -> str:
    return f'<button class="{condition}" title="{escape(why)}" data-row="{row}">{text}</button>'


def _notes(summary: dict[str, Any], comparison: Comparison | None) -> Iterator[str | None]:
    yield summary["failure"]
    if not summary["localized"]:
        yield NEVER_LOCALIZED_ADVICE
    elif not comparison:
        yield summary["errors_note"] or "No --reference was given, so errors are unknown."


def _input_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    return [
        ("Recording", "\n".join(summary["recordings"])),
        ("Map", summary["map"]),
        ("Clouds", "\n".join(summary["lidars"])),
        ("Odometry", summary["odometry"] or "none"),
        ("IMU", summary["imu"] or "none"),
        ("Base frame", summary["base_frame"]),
    ]


def _table(rows: list[tuple[str, str]]) -> str:
    return "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in rows)
