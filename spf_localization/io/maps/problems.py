"""What a map's findings mean for its user, each with its remedy."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from spf_localization.io.maps.checking import Findings
from spf_localization.io.maps.remedies import convert_command

# A slope of one in ten. Maps that start at a hand-held or mounted sensor's first pose lean by up to
# 5 degrees, and the localizer and `map grid` follow their floor.
MAX_TILT_DEG = 6.0
# A fence before a wall gives fewer spots than the first. A large map has several such fences, so
# it needs the second, or that share of its surfaces.
_FEW_GHOSTS, _MANY_GHOSTS, _MIN_GHOST_SHARE = 60, 150, 0.01
_REBUILD = (
    "Build it again with `spfloc map build`, which closes loops and joins recordings, or cut that "
    "part off with `spfloc map convert --crop`"
)


class Problem(NamedTuple):
    """A stable code, a text that ends with the remedy, and the (N, 3) places that it concerns."""

    code: str
    text: str
    positions: np.ndarray = np.empty((0, 3))


def problems_of(path: Path, found: Findings) -> list[Problem]:
    """The gravest first."""
    return [
        *_frame_problems(path, found),
        *_unusable(found),
        *_doubled(found),
        *_weak(found),
        *_ambiguous(found),
    ]


def _frame_problems(path: Path, found: Findings) -> list[Problem]:
    """One command mends them all, so that each text can end with it."""
    texts = {}
    flags = []
    if unit := found.unit:
        size_m = unit.metres_per_unit * (found.bounds[1] - found.bounds[0])
        flags.append(f"--scale {unit.metres_per_unit:g}")
        texts["units"] = (
            f"The map seems to be in {unit.name}: in metres, {unit.reason}. Scaled, it measures "
            f"{' x '.join(f'{side_m:,.1f}' for side_m in size_m)} m."
        )
        if unit.name == "centimetres":
            texts["units"] += " If that is too small, it is in inches, which take 0.0254."
    if found.up_axis != "+z":
        lie = "is upside down" if found.up_axis == "-z" else "lies on its side"
        texts["up_axis"] = (
            f"The map {lie}: {found.up_axis} points up, not +z. `map grid`, Nav2 and RViz's pose "
            "tool need +z up."
        )
    if (found.tilt_deg or 0) > MAX_TILT_DEG:
        texts["tilted"] = (
            f"The map is tilted by {found.tilt_deg:.1f} degrees, so level ground rises "
            f"{100 * np.tan(np.radians(found.tilt_deg or 0)):.0f} m in 100 m. Nav2 takes the world "
            "to be flat, and walls smear in a 2D grid."
        )
    if texts.keys() - {"units"}:
        flags.append("--level")
    if not texts:
        return []
    command = convert_command(path, "level" if "--level" in flags else "metres", " ".join(flags))
    return [Problem(code, f"{text} Run `{command}`") for code, text in texts.items()]


def _unusable(found: Findings) -> list[Problem]:
    return (
        [Problem("unusable", f"The localizer refuses it: {found.refusal}")] if found.refusal else []
    )


def _doubled(found: Findings) -> list[Problem]:
    ghosts, copies = found.ghosts, found.inspection.copies
    claims = []
    parts = [copy.positions_m for copy in copies[:: 1 + len(copies) // 8]]
    if copies:
        apart_m = np.median([copy.apart_m for copy in copies])
        claims.append(f"The site, or a part, is in the map twice, about {apart_m:.1f} m apart")
    if len(ghosts.gaps_m) >= (_FEW_GHOSTS if ghosts.share > _MIN_GHOST_SHARE else _MANY_GHOSTS):
        parts.append(ghosts.positions_m)
        claims.append(
            f"{ghosts.share:.1%} of the walls and ground have a ghost copy, about "
            f"{np.median(ghosts.gaps_m):.2f} m away"
        )
    if not claims:
        return []
    positions = np.concatenate(parts)
    text = f"{'. '.join(claims)}, {_where(positions)}. The pose can jump between them. {_REBUILD}"
    return [Problem("doubled", text, positions)]


def _weak(found: Findings) -> list[Problem]:
    weak, tried = found.inspection.weak, len(found.inspection.tried_m)
    if not weak:
        return []
    positions = np.array([place.position_m for place in weak])
    parts = " or ".join(dict.fromkeys(part for place in weak for part in place.open_parts))
    text = (
        f"At {len(weak)} of {tried} places tried, {_where(positions)}, the map leaves the {parts} "
        "open, as a corridor, a tunnel or a field does. The pose drifts with the odometry there. "
        "Use wheel odometry or an IMU, and do not start there without a pose"
    )
    return [Problem("weak", text, positions)]


def _ambiguous(found: Findings) -> list[Problem]:
    look_alikes = found.inspection.look_alikes
    if not look_alikes:
        return []
    worst = min(look_alikes, key=lambda each: each.log_odds)
    text = (
        f"{len(look_alikes)} of {found.inspection.searches} places searched for have a look-alike, "
        f"such as {_spot(worst.position_m)} and {_spot(worst.other_m)}. A robot that starts there "
        "may have to drive before it knows which it is at. Give it an initial pose, or GNSS. If "
        "the real site has no such twin, it was mapped twice"
    )
    return [Problem("ambiguous", text, np.array([each.position_m for each in look_alikes]))]


def _where(positions: np.ndarray) -> str:
    low, high = _spot(positions.min(axis=0)), _spot(positions.max(axis=0))
    return f"at {low}" if low == high else f"between {low} and {high}"


def _spot(position: np.ndarray) -> str:
    return f"({', '.join(str(round(value)) for value in position.tolist())})"
