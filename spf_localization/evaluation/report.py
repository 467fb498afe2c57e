"""Writes `report.html`, a self-contained page about one run."""

import json
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

from spf_localization.evaluation.metrics import WRONG_M, Comparison
from spf_localization.evaluation.page_data import page_data
from spf_localization.evaluation.scan_log import REASONS, ScanTable
from spf_localization.evaluation.snapshots import Snapshot
from spf_localization.evaluation.summary import (
    NEVER_LOCALIZED_ADVICE,
    Episode,
    conditions,
    counted,
    failure_episodes,
    figure_rows,
    percent,
    sensor_episodes,
    verdict,
)
from spf_localization.io.atomic import atomic_write
from spf_localization.localization.config import SETTINGS, Config
from spf_localization.localization.motion.health import SET_ASIDE
from spf_localization.localization.types import Reason
from spf_localization.mapping.up import up_named

_PAGE = Path(__file__).with_name("page")
# Joined into one module, in which each may use those before it.
_SCRIPTS = ("plots.js", "run.js", "layers.js", "map.js", "charts.js", "scan.js", "controls.js")
_MAX_EPISODES = 40
_EPISODES_IN_SIGHT = 6


class _Finding(NamedTuple):
    episode: Episode
    label: str
    css_class: str
    why: str


def write_report(
    path: Path,
    *,
    summary: dict[str, Any],
    config: Config,
    table: ScanTable,
    comparison: Comparison | None,
    snapshots: list[Snapshot],
    map_points: np.ndarray,
    up: np.ndarray | None = None,
) -> None:
    """Write the page. Everything that came from the user is escaped.

    `up` is the map's axis that the page looks down: by default `config.map_up`, or +z for `auto`.
    """
    if up is None:
        up = up_named("+z" if config.map_up == "auto" else config.map_up)
    data = page_data(table, comparison, snapshots, map_points, config.map_voxel_m, np.asarray(up))
    grade, headline = verdict(summary)
    settings = config.as_parameters().items()
    page = Template(asset("report.html")).substitute(
        style=asset("base.css") + asset("report.css"),
        script="\n".join(asset(name) for name in _SCRIPTS),
        # A sensor's name must not end the script element.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"),
        grade=grade,
        headline=escape(headline),
        subtitle=escape(_subtitle(summary)),
        tiles=_tiles(summary),
        findings=_findings(summary, table, comparison),
        figures=table_rows(figure_rows(summary) + _input_rows(summary)),
        settings=table_rows([(k, str(v)) for k, v in settings if v != SETTINGS[k].default]),
        notices="".join(f"<li>{escape(n)}</li>" for n in summary["notices"]) or "<li>None.</li>",
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))


def asset(name: str) -> str:
    """The text of a file in `page/`."""
    return (_PAGE / name).read_text(encoding="utf-8")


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
        scope = "while tracking" + ", aligned" * errors["aligned"]
        tiles.append((f"{errors['rmse_m']:.3f} m", f"RMSE {scope}"))
        tiles.append((f"{errors['max_m']:.3f} m", f"largest error {scope}"))
    tiles.append((f"{summary['timing']['median_ms']:.1f} ms", "per scan, median"))
    return "".join(f"<div><b>{value}</b>{label}</div>" for value, label in tiles)


def _findings(summary: dict[str, Any], table: ScanTable, comparison: Comparison | None) -> str:
    """Buttons that open the scans worth looking at, and notes on the whole run."""
    elapsed_s = table.elapsed_s
    episodes = _longest(_failures(table, comparison), elapsed_s)
    episodes = episodes or ["<span>Every scan was tracked.</span>"]
    episodes += _longest(_sensor_faults(table), elapsed_s)
    items = []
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
    # Behind many episodes the rest would be scrolled out of sight.
    return "".join(items + episodes if len(episodes) > _EPISODES_IN_SIGHT else episodes + items)


def _failures(table: ScanTable, comparison: Comparison | None) -> Iterator[_Finding]:
    for episode in failure_episodes(conditions(table, comparison)):
        if episode.condition == "wrong":
            label, why = f"over {WRONG_M:g} m off", "tracking, but far from the reference"
        else:
            reasons = table.reasons[episode.first_row : episode.first_row + episode.scans]
            label, why = episode.condition, REASONS[np.bincount(reasons).argmax()].text
        yield _Finding(episode, label, episode.condition, why)


def _sensor_faults(table: ScanTable) -> Iterator[_Finding]:
    for name, episodes in sensor_episodes(table).items():
        for episode in episodes:
            if episode.condition.startswith(SET_ASIDE):
                yield _Finding(episode, f"{name} {SET_ASIDE}", "set-aside", episode.condition)


def _longest(findings: Iterator[_Finding], elapsed_s: np.ndarray) -> list[str]:
    """Buttons for the longest episodes, in order of time."""
    ranked = sorted(findings, key=lambda f: -f.episode.scans)
    items = []
    for episode, label, css_class, why in sorted(
        ranked[:_MAX_EPISODES], key=lambda f: f.episode.first_row
    ):
        row = episode.first_row
        text = f"{label} at {elapsed_s[row]:.1f} s for {counted(episode.scans, 'scan')}"
        items.append(_button(text, row, css_class, why))
    if len(ranked) > _MAX_EPISODES:
        items.append(f"<span>and {len(ranked) - _MAX_EPISODES} shorter ones</span>")
    return items


def _button(text: str, row: int, css_class: str = "", why: str = "") -> str:
    attributes = f'class="{css_class}" title="{escape(why)}" data-row="{row}"'
    return f"<button {attributes}>{escape(text)}</button>"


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
        ("GNSS", summary.get("gnss") or "none"),
        ("Base frame", summary["base_frame"]),
    ]


def table_rows(rows: Iterable[tuple[str, str]]) -> str:
    """HTML rows of labels and values."""
    return "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in rows)
