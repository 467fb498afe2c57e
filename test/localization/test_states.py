from dataclasses import replace

import numpy as np
import pytest

from spf_localization import Reason, State
from spf_localization.localization.belief.states import Summary, next_state
from spf_localization.localization.scoring.evidence import MODEL, Comparison

SEARCHING, TRACKING, LOST = State.SEARCHING, State.TRACKING, State.LOST
FOUND = Summary(probability=0.999, position_std_m=0.02, support=1, pieces=500, beats_chance=True)
WIDE = {"position_std_m": 1.0, "support": 0}
UNFIT = {"probability": 0.1, "beats_chance": False}


@pytest.mark.parametrize(
    ("previous", "changes", "state", "reason"),
    [
        (SEARCHING, {}, TRACKING, Reason.ON_MAP),
        (LOST, {}, TRACKING, Reason.ON_MAP),
        (SEARCHING, {"probability": 0.98}, SEARCHING, Reason.AMBIGUOUS),
        (TRACKING, {"probability": 0.98, "was_tracked": True}, TRACKING, Reason.ON_MAP),
        (TRACKING, {"probability": 0.98}, LOST, Reason.AMBIGUOUS),
        (TRACKING, {"probability": 0.8, "was_tracked": True}, LOST, Reason.AMBIGUOUS),
        (SEARCHING, WIDE, SEARCHING, Reason.UNCONSTRAINED),
        (SEARCHING, {**WIDE, "is_given": True}, TRACKING, Reason.DEAD_RECKONING),
        (LOST, {**WIDE, "is_given": True}, LOST, Reason.UNCONSTRAINED),
        (TRACKING, {**WIDE, "was_tracked": True}, TRACKING, Reason.DEAD_RECKONING),
        (TRACKING, {**WIDE, "was_tracked": True, "position_std_m": 1.6}, LOST, Reason.DRIFTED),
        (SEARCHING, UNFIT, SEARCHING, Reason.POOR_FIT),
        (LOST, {**UNFIT, "through_share": 0.3}, LOST, Reason.THROUGH_WALLS),
        (SEARCHING, {**UNFIT, "pieces": 10}, SEARCHING, Reason.TOO_LITTLE_IN_VIEW),
        (TRACKING, {**UNFIT, "search_running": True}, LOST, Reason.SEARCH_RUNNING),
    ],
)
def test_the_state_follows_from_probability_and_spread(previous, changes, state, reason):
    assert next_state(previous, replace(FOUND, **changes), max_std_m=1.5) == (state, reason)


def test_every_reason_for_a_poor_pose_says_what_to_do():
    assert all(": " in reason.text for reason in Reason if reason is not Reason.ON_MAP)


def counts(*misses, pieces=500):
    return np.array([[0, 300, pieces - missed, 0, 0, missed, 0, 0] for missed in misses])


def elsewhere_evidence(best, *untracked):
    candidates = counts(best, *untracked)
    return MODEL.judge(Comparison(counts(best), candidates, np.arange(len(candidates)) > 0))[2]


def test_a_place_must_beat_both_its_look_alikes_and_chance():
    assert elsewhere_evidence(10, *[300] * 8) < -10
    assert elsewhere_evidence(10, 10, *[300] * 7) == pytest.approx(0)
    assert elsewhere_evidence(290, *[300] * 8) > 0


def test_a_larger_view_says_more_but_not_without_limit():
    small, large, huge = (
        -np.diff(MODEL.scores(counts(0, n // 2, pieces=n))) for n in (10, 2e3, 2e5)
    )
    assert small < 4.6 < large < huge < 2 * large
