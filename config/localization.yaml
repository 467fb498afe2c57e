# The settings that most robots touch, at their defaults. Copy this file and pass it as
# params_file:=FILE, or to `spfloc replay --config FILE`. `spfloc parameters` prints all the others.
# `/**` matches the node under any name and in any namespace.
/**:
  ros__parameters:
    config_version: 1

    # A map file or a folder of tiles. The launch argument map:= takes its place.
    map_path: ""

    # Frames, as in REP 105. The pose is that of base_frame_id in global_frame_id.
    global_frame_id: "map"
    odom_frame_id: "odom"
    base_frame_id: "base_link"

    # Start near this pose (m, rad) instead of searching the whole map. The map corrects z.
    set_initial_pose: false
    initial_pose:
      x: 0.0
      y: 0.0
      z: 0.0
      yaw: 0.0

    # The cloud's frame in the base frame (m, rad), for robots and bags whose TF lacks it.
    set_sensor_pose: false
    sensor_pose:
      x: 0.0
      y: 0.0
      z: 0.0
      roll: 0.0
      pitch: 0.0
      yaw: 0.0

    # More particles keep more hypotheses alive, and take more time.
    particles: 50
    # Set min_range_m beyond the robot's own body.
    min_range_m: 0.8
    max_range_m: 100.0
    # false ignores odometry for prediction. map -> odom is still published if TF has odom.
    use_odometry: true
    # false ignores the `imu` topic.
    use_imu: true
    # false ignores the `fix` topic. Fixes need a georeference: the map's own, or map_crs.
    use_gnss: true

    # false leaves configuring and activating to a lifecycle manager.
    autostart: true
    # false when another node, such as an EKF that fuses `pose`, publishes map -> odom.
    tf_broadcast: true
    # true keeps height, roll and pitch out of map -> odom, as Nav2 expects.
    planar_tf: false
    # map -> odom is stamped this many seconds ahead, so that a look-up at "now" succeeds.
    transform_tolerance: 1.0
    # How many seconds a scan waits for TF, odometry or IMU samples that arrive after it.
    transform_wait_s: 0.15
    # A file that the pose is stored in, so that the node resumes from it after a reboot.
    last_pose_path: ""
