import numpy as np
import pytest
from localizer_runs import drive, play, walk

from spf_localization import Scan


def wedge(width_deg, scans=np.inf):
    """Keeps only what lies straight ahead, in the first so many scans."""

    def crop(index, scan):
        x, y, _ = scan.points_sensor.T
        kept = (np.abs(np.degrees(np.arctan2(y, x))) < width_deg / 2) | (index >= scans)
        return Scan(scan.stamp_s, scan.points_sensor[kept], scan.offsets_s[kept])

    return crop


@pytest.mark.parametrize(("make", "start_s"), [(walk, 12), (drive, 18), (drive, 27)])
def test_a_given_pose_waits_for_a_view_that_singles_it_out(make, start_s):
    played = play(make(1, route_start_s=start_s), spoil=wedge(30, scans=3))
    assert not played.tracking[0] and not played.wrong.any()
    assert played.tracking[-3:].all() and played.error_m[-1] < 0.1
