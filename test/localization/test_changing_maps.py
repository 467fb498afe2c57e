import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from localizer_runs import Played, drive, feed, shaken, warehouse_map, yard_map

from spf_localization import Config, InputError, Localizer, PointMap, State
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.mapping.georeference import Georeference
from spf_localization.simulation.gnss import Receiver

T_OTHER_MAP = pose_from_xyz_rpy([512_000, 5_400_000, 40, 0, 0, 2.0])


@pytest.fixture(scope="module")
def other_map():
    """The yard again, in a frame far from the first."""
    return PointMap.from_points(drive(1, T_map_site=T_OTHER_MAP).map_points)


def started(run, point_map, scans, **options):
    localizer = Localizer(point_map, **options)
    feed(localizer, run)
    for index in range(scans):
        estimate = localizer.update(run.scan(index), run.T_base_sensor)
    return localizer, estimate


def continued(localizer, run, first, T_new_old=T_OTHER_MAP):
    scans = map(run.scan, range(first, len(run.stamps_s)))
    estimates = [localizer.update(scan, run.T_base_sensor) for scan in scans]
    return Played(estimates, T_new_old @ run.T_map_base(run.stamps_s[first:]))


@pytest.mark.parametrize("is_given", [False, True])
def test_the_next_scan_is_tracked_on_the_new_map_with_the_calibration_kept(other_map, is_given):
    # Swung so hard that a first scan, with nothing known of the motion, is far less accurate.
    run = shaken(2.5, delay_s=0.03)
    localizer, before = started(run, yard_map(), 20)
    localizer.set_map(other_map, T_OTHER_MAP @ before.T_map_base if is_given else None)
    assert localizer.extrapolate(before.stamp_s) is None
    played = continued(localizer, run, 20)
    assert played.tracking.all() and played.error_m.max() < 0.03
    assert played.estimates[0].sensors == before.sensors
    # The motion is the one that no change of map would have given.
    assert np.array_equal(played.estimates[0].twist, started(run, yard_map(), 21)[1].twist)


def test_the_old_pose_is_not_believed_on_the_new_map():
    run = drive(0.6)
    localizer, before = started(run, yard_map(), 4)
    assert before.state is State.TRACKING
    localizer.set_map(warehouse_map())
    assert not continued(localizer, run, 4).tracking.any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(("yard.pcd",), "no PointMap"), ((None, np.eye(4)), "no PointMap"), (None, "initial pose")],
)
def test_a_refused_change_leaves_the_old_map_serving(other_map, arguments, cause):
    run = drive(0.5)
    localizer, before = started(run, yard_map(), 3)
    with pytest.raises(InputError, match=cause):
        localizer.set_map(*(arguments or (other_map, np.zeros((4, 4)))))
    assert localizer.extrapolate(before.stamp_s)
    played = continued(localizer, run, 3, np.eye(4))
    assert played.tracking.all() and not played.wrong.any()


@pytest.mark.parametrize("slice_s", [None, 0.0], ids=["tracking", "searching"])
def test_the_old_map_is_freed_at_once(slice_s):
    run, old = drive(0.5), replace(yard_map())
    localizer, _ = started(run, old, 2, search_slice_s=slice_s)
    alive = weakref.ref(old)
    del old
    # Without the collector, which the node keeps away from old objects.
    gc.disable()
    try:
        localizer.set_map(yard_map())
        assert alive() is None
    finally:
        gc.enable()


def test_each_map_brings_its_own_georeference():
    run = drive(0.8)
    right, wrong = (Georeference("EPSG:32632", (x, 5e6, 0)) for x in (450_000, 451_000))
    localizer = Localizer(replace(yard_map(), georeference=wrong), Config())
    for fix in Receiver().fixes(run, right):
        localizer.add_gnss(*fix)
    for index in range(4):
        estimate = localizer.update(run.scan(index), run.T_base_sensor)
    assert estimate.sensors["gnss"].startswith("set aside")
    localizer.set_map(replace(yard_map(), georeference=right))
    assert continued(localizer, run, 4).estimates[0].sensors["gnss"] == "in use"
