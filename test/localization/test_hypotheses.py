import numpy as np
import pytest

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.localization.belief.hypotheses import Findings, Hypotheses
from spf_localization.localization.belief.place import Place
from spf_localization.localization.scoring.point_classes import ON, SHORT
from spf_localization.localization.update.track import Track


def place_at(x_m, misses, rng):
    place = Place(Track(pose_from_xyz_rpy([x_m, 0, 0, 0, 0, 0]), 50, rng))
    place.counts[[ON, SHORT]] = 300 - misses, misses
    return place


@pytest.mark.parametrize("misses", [29, 31])
@pytest.mark.parametrize(("x_m", "places"), [(0.03, 1), (5.0, 2)])
def test_a_place_that_a_search_finds_again_is_not_its_own_rival(x_m, places, misses):
    rng = np.random.default_rng(0)
    hypotheses = Hypotheses(0.0, rng)
    hypotheses.admit(Findings([place_at(0, 30, rng)]), 50)
    hypotheses.admit(Findings([place_at(x_m, misses, rng)]), 50)
    assert len(hypotheses.places) == places
    assert sum(len(place.track) for place in hypotheses.places) == 50
