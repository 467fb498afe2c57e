"""`spfloc map check`."""

import argparse
import json
import logging
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spf_localization.cli import flags
from spf_localization.cli.console import print_rows
from spf_localization.errors import InputError
from spf_localization.io.maps.map_file import open_map
from spf_localization.localization.config import Config
from spf_localization.mapping.up import Z_UP, nearest_axis

if TYPE_CHECKING:
    from spf_localization.io.maps.checking import Findings
    from spf_localization.io.maps.problems import Problem

_log = logging.getLogger(__name__)
JSON_VERSION = 1
_MAX_LISTED_POSITIONS = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The action's flags."""
    parser.add_argument(
        "map", type=flags.path_argument, metavar="MAP", help="map file or folder of tiles"
    )
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")
    text = "the page with the picture (default: NAME_check.html in the current folder)"
    parser.add_argument("--output", type=flags.path_argument, metavar="PAGE.html", help=text)
    flags.add_setting_flag(flags.add_source_flags(parser), "--voxel", "map_voxel_m", "METRES")


def run(args: argparse.Namespace) -> None:
    """Examine the map, write the page and print the problems."""
    from spf_localization.io.maps.checking import examine
    from spf_localization.io.maps.problems import problems_of

    config = Config().updated(flags.chosen_settings(args))
    map_file = open_map(args.map)
    page = args.output or Path(f"{args.map.absolute().stem}_check.html")
    # The page replaces an earlier one unasked, so it must not take a map's name.
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write a page as {page}: end its name in .html")
    found = examine(map_file, config)
    for notice in map_file.notices:
        _log.warning("%s", notice)
    problems = problems_of(args.map, found)
    facts = _facts(args.map, found)
    try:
        _write_page(page, args.map, found, problems, facts)
    except OSError as error:
        _log.warning("%s is not written (%s): choose another --output", page, error.strerror)
        page = None
    if args.json:
        print(json.dumps(_as_json(found, problems, page)))
        return
    print_rows([*facts, *([("Page", page)] if page else [])])
    for problem in problems:
        # A command stays on one line, to be copied.
        text, has_command, command = problem.text.partition(" Run `spfloc map convert ")
        print(f"\n{textwrap.fill(f'{problem.code}: {text}', 100, subsequent_indent='  ')}")
        if has_command:
            print(f"  Run: spfloc map convert {command.removesuffix('`')}")
    if not problems:
        print("No problems found.")


def _facts(path: Path, found: "Findings") -> list[tuple[str, str]]:
    size = " x ".join(f"{side:,.1f}" for side in found.bounds[1] - found.bounds[0])
    up = "not shown by the map"
    if found.tilt_deg is not None:
        up = f"{found.up_axis}, tilted by {found.tilt_deg:.1f} degrees"
    tried = f"{len(found.inspection.tried_m)}, with {found.inspection.searches} searches of the map"
    if not len(found.inspection.tried_m):
        tried = "none: check again once it is in metres" if found.unit else "none: no floor found"
    return [
        ("Map", f"{path}: {found.points:,} points"),
        ("Size", f"{size} {found.unit.name if found.unit else 'm'}"),
        ("Up", up),
        ("Places tried", tried),
    ]


def _as_json(found: "Findings", problems: list["Problem"], page: Path | None) -> dict[str, Any]:
    def listed(positions: np.ndarray) -> list[Any]:
        return (
            positions[:: 1 + (len(positions) - 1) // _MAX_LISTED_POSITIONS or 1].round(2).tolist()
        )

    inspection = found.inspection
    return {
        "format_version": JSON_VERSION,
        "problems": [{"code": problem.code, "text": problem.text} for problem in problems],
        "points": found.points,
        "min": found.bounds[0].tolist(),
        "max": found.bounds[1].tolist(),
        "metres_per_unit": found.unit.metres_per_unit if found.unit else 1.0,
        "up": None if found.up is None else found.up.round(6).tolist(),
        "up_axis": found.up_axis,
        "tilt_deg": found.tilt_deg,
        "doubled": listed(_doubled(problems)),
        "places_tried": len(inspection.tried_m),
        "weak": [
            {"position": listed(place.position_m), "open": place.open_parts}
            for place in inspection.weak
        ],
        "places_searched": inspection.searches,
        "ambiguous": [
            {"position": listed(here), "look_alike": listed(there), "log_odds": round(log_odds, 2)}
            for here, there, log_odds in inspection.look_alikes
        ],
        "page": page and str(page),
    }


def _doubled(problems: list["Problem"]) -> np.ndarray:
    return next((each.positions for each in problems if each.code == "doubled"), np.empty((0, 3)))


def _write_page(
    page: Path,
    path: Path,
    found: "Findings",
    problems: list["Problem"],
    facts: list[tuple[str, str]],
) -> None:
    from spf_localization.evaluation.map_page import Layer, MapPage, write_map_page

    inspection = found.inspection
    # The page's axes are in metres.
    scale = found.unit.metres_per_unit if found.unit else 1.0
    weak_m = np.array([place.position_m for place in inspection.weak]).reshape(-1, 3)
    pairs_m = np.array([each[:2] for each in inspection.look_alikes]).reshape(-1, 2, 3)
    layers = [
        Layer("Doubled surfaces", "points", scale * _doubled(problems), "red"),
        Layer("Weak: a direction is left open", "marks", weak_m, "orange"),
        Layer("Ambiguous: another place looks alike", "marks", pairs_m[:, 0], "purple"),
        Layer("The way to that place", "links", pairs_m, "purple"),
    ]
    if found.unit:
        facts = [*facts, ("Pictures", f"in metres, if the map is in {found.unit.name}")]
    title = f"{path.absolute().name}: {len(problems) or 'no'} problem{'s' * (len(problems) != 1)}"
    warnings = [f"{problem.code}: {problem.text}" for problem in problems]
    up = Z_UP if found.up is None else nearest_axis(found.up)
    write_map_page(page, MapPage(title, scale * found.sample, layers, facts, warnings, up))
