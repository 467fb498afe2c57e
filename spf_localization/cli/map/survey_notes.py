"""What `spfloc map build` says of a survey: its path, loops, breaks and weak stretches."""

import math

import numpy as np

from spf_localization.errors import InputError
from spf_localization.evaluation.map_page import Layer
from spf_localization.survey.building.chain import Chain
from spf_localization.survey.building.globe import Placed
from spf_localization.survey.building.trajectory import Survey

_MAX_LISTED = 5
# Keyframes in a row: some seconds, or tens of metres.
_MIN_OFF_FIXES = 10
# Three times the error of a receiver without corrections.
_MAX_FAR_STD_M = 9.0
# `map grid` and Nav2 take the map's z for up.
_TILT_TO_MENTION_DEG = 3.0


def check_joined(chain: Chain, survey: Survey, names: list[str]) -> None:
    """Refuse recordings of which the map holds nothing."""
    joined = sorted({chain.links[scan].recording for scan in survey.scans})
    if apart := [name for number, name in enumerate(names) if number not in joined]:
        raise InputError(
            f"the search finds no sure overlap of {', '.join(apart)} with {names[joined[0]]}: "
            "build a map from each, or add a recording that passes through both"
        )


def warnings(chain: Chain, survey: Survey, names: list[str], max_std_m: float) -> list[str]:
    """What is missing from the map, and what may be out of place in it."""
    texts = []
    if gaps := _left_out(chain, survey):
        first, last = gaps[0]
        # A part that begins its recording ends with the break.
        broke = last + 1 if _begins(chain, first) else first
        why = "the search could not rejoin it"
        if (
            chain.links[min(last + 1, len(chain.links) - 1)].rides
            > chain.links[max(first - 1, 0)].rides
        ):
            why = "a lift may have changed floors there"
        elif chain.links[broke].is_first:
            why = "the clock jumped back, and the search could not rejoin it"
        start = broke - 1
        spans = [_span(chain, names, first, last) for first, last in gaps]
        texts.append(
            f"The odometry broke at {_span(chain, names, start, broke)} (stamp "
            f"{chain.stamps_s[start]:.2f}), and {why}. The map holds "
            f"{len(survey.scans):,} of {len(chain.links):,} scans, and leaves out "
            f"{_listed(spans)}: survey across the break again, and give both recordings"
        )
    if weak := [each for each in survey.weak_stretches if each.std_m > max_std_m]:
        spans = [f"{_span(chain, names, *each[:2])} ({each.std_m:.1f} m)" for each in weak]
        texts.append(
            f"The scans leave a direction open from {_listed(spans)}. The map may be that much "
            "too long or short there: record wheel odometry, or close a loop round it"
        )
    return texts + (_gnss_warnings(chain, survey.placed, names) if survey.placed else [])


def _gnss_warnings(chain: Chain, placed: Placed, names: list[str]) -> list[str]:
    texts, off = [], np.flatnonzero(placed.are_off)
    runs = [placed.scans[run] for run in np.split(off, np.flatnonzero(np.diff(off) > 1) + 1)]
    if spans := [
        _span(chain, names, run[0], run[-1]) for run in runs if len(run) >= _MIN_OFF_FIXES
    ]:
        texts.append(
            f"The GNSS fixes disagree with the path from {_listed(spans)}. Unless walls or trees "
            "spoilt them, the map is bent there: survey it again"
        )
    if placed.far_std_m > _MAX_FAR_STD_M:
        texts.append(
            f"The georeference may be {placed.far_std_m:.0f} m off at the map's far end, as the "
            "fixes span too little of it: survey further under an open sky"
        )
    return texts


def facts(
    chain: Chain, survey: Survey, names: list[str], *, closes_loops: bool, level: bool
) -> list[tuple[str, str]]:
    """Labels and values."""
    path = f"{chain.steps_m[survey.scans].sum():,.1f} m"
    path += f", in {len(names)} recordings that the search joined" if names[1:] else ""
    loops = f"{survey.loops} closed" if closes_loops else "not looked for, as --no-loops asks"
    rows = [("Path", path), ("Loops", loops), ("Frame", _frame(survey, level))]
    breaks = [
        scan for scan in survey.scans[1:] if chain.are_breaks[scan] and not _begins(chain, scan)
    ]
    if breaks:
        rows.append(("Rejoined at", _listed([_span(chain, names, scan) for scan in breaks])))
    if weak := [_span(chain, names, *each[:2]) for each in survey.weak_stretches]:
        rows.append(("Weak stretches", _listed(weak)))
    return [*rows, ("GNSS", survey.placed.note)] if survey.placed else rows


def layers(chain: Chain, survey: Survey) -> list[Layer]:
    """What the page draws over the map."""
    positions_m = np.full((len(chain.links), 3), np.nan)
    positions_m[survey.scans] = survey.T_map_base[:, :3, 3]
    path_m = np.insert(positions_m, np.flatnonzero(chain.are_breaks), np.nan, axis=0)
    weak_m = [np.empty((0, 3))]
    for first, last, _ in survey.weak_stretches:
        weak_m += [positions_m[first : last + 1], np.full((1, 3), np.nan)]
    ends = [end for first, last in _left_out(chain, survey) for end in (first - 1, last + 1)]
    ends_m = positions_m[[end for end in ends if 0 <= end < len(positions_m)]]
    closures_m = positions_m[survey.closures]
    return [
        Layer("Path", "path", path_m, "blue"),
        Layer("Loop closures", "links", closures_m[np.isfinite(closures_m).all((1, 2))], "green"),
        Layer("Weak stretches", "path", np.vstack(weak_m), "orange"),
        Layer("Breaks that were not rejoined", "marks", ends_m, "red"),
    ]


def _frame(survey: Survey, level: bool) -> str:
    if survey.up is None:
        return "the first pose"
    if level:
        return f"the first pose, levelled by {survey.up_source}"
    tilt_deg = math.degrees(math.acos(np.clip(survey.up[2], -1, 1)))
    hint = f", {tilt_deg:.0f} degrees off level: --level would turn it"
    return "the first pose" + hint * (tilt_deg > _TILT_TO_MENTION_DEG)


def _left_out(chain: Chain, survey: Survey) -> list[tuple[int, int]]:
    """The first and last scans of each run that is missing, but for scans that a chain bridged."""
    missing = np.setdiff1d(np.arange(len(chain.links)), survey.scans)
    recordings = np.array([chain.links[scan].recording for scan in missing])
    runs = np.split(missing, np.flatnonzero((np.diff(missing) > 1) | (np.diff(recordings) > 0)) + 1)
    return [(run[0], run[-1]) for run in runs if chain.are_placed[run].any()]


def _begins(chain: Chain, scan: int) -> bool:
    """Whether it is its recording's first."""
    return scan == 0 or chain.links[scan].recording != chain.links[scan - 1].recording


def _span(chain: Chain, names: list[str], *scans: int) -> str:
    times = " to ".join(dict.fromkeys(f"{chain.links[scan].elapsed_s:.1f}" for scan in scans))
    return f"{times} s" + (f" of {names[chain.links[scans[0]].recording]}" if names[1:] else "")


def _listed(items: list[str]) -> str:
    more = len(items) - _MAX_LISTED
    return ", ".join(items[:_MAX_LISTED]) + (f" and {more} more" if more > 0 else "")
