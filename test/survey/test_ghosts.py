import numpy as np
import pytest

from spf_localization.simulation import sites
from spf_localization.simulation.site import box
from spf_localization.survey.checking.ghosts import find_ghosts


def yard(seed):
    """Half of a dense survey's points, so that two copies share none."""
    points = sites.yard().survey(0.15)
    return points[seed::2][points[seed::2, 0] < 0]


@pytest.mark.parametrize("shift_m", [(0.3, 0, 0), (0, 1.0, 0), (0, 0, 0.4)])
def test_a_doubled_part_is_found_with_its_gap(shift_m):
    second = yard(1)
    ghosts = find_ghosts(np.vstack([yard(0), second[second[:, 1] < 0] + shift_m]))
    assert len(ghosts.gaps_m) > 50
    assert np.median(ghosts.gaps_m) == pytest.approx(max(shift_m), abs=0.05)
    assert ghosts.positions_m[:, 1].max() < 2


def test_both_faces_of_walls_and_shelves_are_no_ghosts():
    site = sites.terrain((-11, -9), (11, 9))
    site.solids += sites.room((-10, -8), (10, 8), 3)
    site.solids += [box((-9, -6, z), (9, -4, z + 0.03)) for z in (0.6, 1.2, 1.8)]
    assert not len(find_ghosts(site.survey(0.18)).gaps_m)


def test_the_layers_of_an_octomap_are_no_ghosts():
    ground = np.mgrid[0:100, 0:100, 0:2].reshape(3, -1).T
    assert not len(find_ghosts(0.2 * ground + 0.1).gaps_m)
