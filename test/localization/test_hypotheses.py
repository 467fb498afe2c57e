"""The bookkeeping of weights, against answers worked out by hand."""

import math

import numpy as np
import pytest

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.localization.belief import hypotheses as module
from spf_localization.localization.belief.hypotheses import Hypotheses
from spf_localization.localization.scoring.evidence import Verdict
from spf_localization.localization.scoring.point_classes import ON, SHORT
from spf_localization.localization.search.job import Findings
from spf_localization.localization.update.cloud import ParticleCloud
from spf_localization.localization.update.place import Place
from spf_localization.localization.update.split import Split
from spf_localization.localization.update.track import Track


def track_at(x_m):
    rng = np.random.default_rng(0)
    pose = pose_from_xyz_rpy([x_m, 0, 0, 0, 0, 0])
    return Track(ParticleCloud.drawn(pose, 1e-4 * np.eye(6), 50, rng), rng)


def place_at(x_m, misses=30, **standing):
    place = Place(track_at(x_m), **standing)
    place.counts[[ON, SHORT]] = 300 - misses, misses
    return place


def holding(*places):
    """Somewhere else has weight 1, and the places' past log odds count from that."""
    hypotheses = Hypotheses(0.0)
    hypotheses.admit(Findings(list(places)), 50)
    return hypotheses


def particles(hypotheses):
    return [len(place.track) for place in hypotheses.places]


@pytest.mark.parametrize("misses", [29, 31])
@pytest.mark.parametrize(("x_m", "places"), [(0.03, 1), (5.0, 2)])
def test_a_place_that_a_search_finds_again_is_not_its_own_rival(x_m, places, misses):
    hypotheses = holding(place_at(0))
    hypotheses.admit(Findings([place_at(x_m, misses)]), 50)
    assert len(hypotheses.places) == places and sum(particles(hypotheses)) == 50


def test_a_place_gains_nothing_by_being_found_again_and_again():
    hypotheses = holding(place_at(0))
    for _ in range(5):
        hypotheses.admit(Findings([place_at(0)]), 50)
    assert hypotheses.probabilities() == pytest.approx([0.5, 0.5])


def test_places_that_meet_add_their_weights_and_particles(monkeypatch):
    hypotheses = holding(*(place_at(x, past_log_odds=math.log(w)) for x, w in ((0, 6), (5, 3))))
    monkeypatch.setattr(
        module, "split", lambda track, *_: Split([track_at(0).resized(len(track))], [0.0])
    )
    monkeypatch.setattr(Place, "classified", lambda place, *_: place)
    hypotheses.advance(None, None)
    hypotheses.weigh(None, None)
    assert hypotheses.probabilities() == pytest.approx([0.9, 0.1]) and particles(hypotheses) == [50]


def test_a_split_shares_the_weight_out_and_only_the_likeliest_stays_tracked(monkeypatch):
    hypotheses = holding(place_at(0, past_log_odds=10.0, was_tracked=True))
    result = Split([track_at(0), track_at(3)], np.log([0.75, 0.25]).tolist(), missed=0.04)
    monkeypatch.setattr(module, "split", lambda *_: result)
    hypotheses.advance(None, None)
    assert hypotheses.probabilities() == pytest.approx([0.72, 0.24, 0.04], abs=1e-3)
    assert [place.was_tracked for place in hypotheses.places] == [True, False]
    assert sum(particles(hypotheses)) == 50


@pytest.mark.parametrize(("share", "elsewhere"), [(0, 0), (0.02, 0.02), (0.3, 0.3), (1, 0.5)])
def test_what_escapes_goes_to_somewhere_else_until_the_odds_are_even(share, elsewhere):
    hypotheses = holding(place_at(0, past_log_odds=10.0))
    hypotheses.escape(share)
    assert hypotheses.probabilities()[-1] == pytest.approx(elsewhere, abs=1e-3)


def test_a_place_that_lost_all_its_credit_is_no_worse_than_a_newcomer():
    hypotheses = holding(place_at(0, past_log_odds=10.0))
    for _ in range(100):
        hypotheses.escape(1.0)
    hypotheses.admit(Findings([place_at(5)], Verdict(0.2, 1.0, -20.0)), 50)
    assert hypotheses.probabilities()[:2] == pytest.approx([0.5, 0.5], abs=1e-3)


def test_a_given_pose_is_as_sure_among_many_look_alikes_as_beside_one():
    def probability(storeys, elsewhere):
        given = place_at(0, past_log_odds=5.5, is_given=True)
        hypotheses = holding(given, *(place_at(3 + 3 * n) for n in range(storeys)))
        rivals = [place_at(-3 - 3 * n) for n in range(elsewhere)]
        hypotheses.admit(Findings(rivals, Verdict(0.2, 1.0, -20.0)), 50)
        return hypotheses.probabilities()[0]

    expected = 1 / (1 + math.exp(-5.5))
    assert [probability(*n) for n in ((0, 1), (4, 0), (3, 3))] == pytest.approx(
        [expected] * 3, abs=1e-4
    )


def test_the_particles_of_a_dead_place_go_to_the_live_ones():
    hypotheses = holding(place_at(0), place_at(5), place_at(10, misses=200))
    assert len(hypotheses.places) == 3
    hypotheses.reproject()
    assert particles(hypotheses) == [25, 25]
