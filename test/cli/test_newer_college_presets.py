"""The presets, on simulated bags shaped like the data set's and on the real Quad scans."""

from dataclasses import replace

import numpy as np
import pytest
from rosbags.rosbag1 import Writer

from spf_localization.geometry import pose_from_xyz_rpy, xyz_quat_from_pose
from spf_localization.io.settings import presets
from spf_localization.simulation.bag import BagMessages
from spf_localization.simulation.demo_walk import demo_map_path, demo_run
from spf_localization.simulation.imu import Imu
from spf_localization.simulation.lidar import Lidar

# Topic, frame, mount, and how much earlier than its pose a ground-truth row is stamped.
DATA_SETS = {
    "2020": ("/os1_cloud_node/points", "os1_lidar", [-0.084, -0.025, 0.05, 0, 0, 2.3562], 0.1),
    "2021": ("/os_cloud_node/points", "os_sensor", [0.001, 0, 0.091, 0, 0, 0], 0.0),
}
IMU_MOUNTS = {
    "2020": [-0.088, -0.038, 0.022, 0, 0, -0.7854],
    "2021": [-0.014, 0.012, 0.015, 0, 0, 0],
}


def write_download(folder, year):
    """Split ROS 1 bags with no odometry and no base frame in TF, and the ground truth as CSV."""
    topic, frame, mount, early_s = DATA_SETS[year]
    run = replace(demo_run(2.4), T_base_sensor=pose_from_xyz_rpy(mount), lidar=Lidar(32, 256))
    run = replace(run, imu=Imu(100, pose_from_xyz_rpy(IMU_MOUNTS[year])))
    messages = BagMessages(ros1=True)
    internal = messages.mount(np.eye(4))
    internal.transforms[0].header.frame_id, internal.transforms[0].child_frame_id = frame, "imu"
    (folder / "rosbag").mkdir()
    for part, indices in enumerate(np.split(np.arange(24), 12)):
        with Writer(folder / "rosbag" / f"rooster_{part}.bag") as bag:
            clouds = [messages.cloud(run.scan(index)) for index in indices]
            for cloud in clouds:
                cloud.header.frame_id = frame
            for name, batch in (("/tf_static", [internal]), (topic, clouds)):
                kind = batch[0].__msgtype__
                connection = bag.add_connection(name, kind, typestore=messages.store)
                for index, message in zip(indices, batch, strict=False):
                    log_ns = int((run.stamps_s[index] + 0.11) * 1e9)
                    bag.write(connection, log_ns, messages.store.serialize_ros1(message, kind))
    with Writer(folder / "rosbag" / "imu.bag") as bag:
        kind = "sensor_msgs/msg/Imu"
        for name in ("/camera/imu", topic.replace("points", "imu")):
            connection = bag.add_connection(name, kind, typestore=messages.store)
            for sample in run.imu_samples:
                data = messages.store.serialize_ros1(messages.imu(*sample), kind)
                bag.write(connection, int(sample[0] * 1e9), data)
    lines = ["#sec,nsec,x,y,z,qx,qy,qz,qw"]
    for stamp_s in run.stamps_s:
        seconds, microseconds = divmod(round(stamp_s * 1e6), 10**6)
        pose = xyz_quat_from_pose(run.T_map_base(stamp_s + early_s))
        lines.append(",".join(map(str, [seconds, microseconds * 1000, *pose])))
    (folder / "poses.csv").write_text("\n".join(lines) + "\n")


@pytest.mark.parametrize("year", DATA_SETS)
def test_one_command_replays_a_download(year, spfloc, results, tmp_path):
    write_download(tmp_path, year)
    run, poses, preset = tmp_path / "run", tmp_path / "poses.csv", f"newer-college-{year}"
    flags = ["--preset", preset, "--reference", poses, "--initial-pose", "reference"]
    printed = spfloc(
        "replay", tmp_path / "rosbag", "--map", demo_map_path(), "--output", run, *flags
    )
    summary, rows = results(run)
    assert (len(rows), summary["base_frame"], summary["odometry"]) == (24, "base", None)
    assert summary["imu"] == DATA_SETS[year][0].replace("points", "imu")
    assert summary["imu_scans"] >= 22
    assert not [notice for notice in summary["notices"] if "IMU" in notice]
    # A missing mount would cost 9 cm, and a missing shift 16 cm.
    assert summary["errors"]["median_m"] < 0.06
    assert summary["errors"]["rotation_rmse_deg"] < 2
    shift_s = DATA_SETS[year][3]
    assert ("stamps shifted by +0.1 s" if shift_s else "stamps not shifted") in printed.out
    rmse = f"RMSE {summary['errors']['rmse_m']:.3f} m"
    assert rmse in spfloc("evaluate", run, poses, "--preset", preset).out

    # The saved settings shift the published file again, and no other.
    saved = ["replay", tmp_path / "rosbag", "--config", run / "config.yaml", "--max-scans", 1]
    for name, reference, expected_s in (
        ("csv", poses, shift_s),
        ("tum", run / "trajectory.tum", 0),
    ):
        spfloc(*saved, "--reference", reference, "--output", tmp_path / name)
        assert results(tmp_path / name)[0]["reference"]["offset_s"] == expected_s

    (tmp_path / "all.yaml").write_text(spfloc("parameters", "--preset", preset).out)
    again = ["replay", tmp_path / "rosbag", "--map", demo_map_path(), "--output", run, *flags]
    again += ["--config", tmp_path / "all.yaml", "--overwrite", "--max-scans", 1]
    for more, expected_s in (([], shift_s), (["--reference-offset", 0], 0)):
        spfloc(*again, *more)
        assert results(run)[0]["reference"]["offset_s"] == expected_s


def test_settings_that_were_saved_without_the_imu_still_hold_their_preset():
    saved = {k: v for k, v in presets.preset("newer-college-2020").items() if "imu" not in k}
    assert presets.matching_preset(saved) == "newer-college-2020"
    assert presets.matching_preset(saved | {"sensor_pose.x": 0.0}) is None


def test_the_published_and_the_corrected_ground_truth_agree_on_real_scans(
    shared_data, spfloc, results, tmp_path
):
    quad = shared_data / "newer-college-quad"
    command = ["replay", *sorted(quad.glob("*.bag")), "--map", quad / "map.pcd"]
    command += ["--preset", "newer-college-2020", "--initial-pose", "reference"]
    rmse_m = []
    for name, shift_s in (("registered_poses.csv", 0.1), ("reference.tum", 0.0)):
        spfloc(*command, "--reference", quad / name, "--output", tmp_path / name)
        summary = results(tmp_path / name)[0]
        assert summary["reference"]["offset_s"] == shift_s
        rmse_m.append(summary["errors"]["rmse_m"])
    assert rmse_m[0] == pytest.approx(rmse_m[1], abs=0.005)
    assert rmse_m[0] < 0.13
