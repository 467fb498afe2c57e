import numpy as np
import pytest
from test_report_page import UTM_M, circle, write_run

from spf_localization.evaluation.viewer import write_view


def test_the_view_holds_each_particles_position_and_yaw(tmp_path):
    _, snapshots = write_run(tmp_path, ["tracking"] * 3)
    write_view(tmp_path / "view.npz", UTM_M + np.eye(3), snapshots)
    with np.load(tmp_path / "view.npz") as view:
        particles, origin_m = view["particles"][::10], view["origin_m"]
    assert particles[:, :3] + origin_m == pytest.approx(circle(3)[:, :3], abs=0.03)
    assert particles[:, 3] == pytest.approx([0, 2.5, 5 - 2 * np.pi])
