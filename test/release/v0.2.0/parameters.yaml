/**:
  ros__parameters:
    # Version of the parameter file format. (1)
    config_version: 1
    # Map file, or a folder of tiles.
    map_path: "maps/yard.pcd"
    # The map keeps one point per voxel. (0.02 to 2 m)
    map_voxel_m: 0.2
    # The map's axis that points up; auto judges by its shape. (auto, +x, +y, +z, -x, -y, -z)
    map_up: "auto"
    # Keep the prepared map on disk for the next start.
    map_cache: true
    # Where; empty means ~/.cache/spf_localization.
    map_cache_dir: ""
    # The fast look-up, or the exact KD-tree. (grid, kdtree)
    nearest_search: "grid"
    # How many; over 2000 only with pf. (1 to 100000)
    particles: 20
    # The Stein particle filter, or a baseline. (spf, svgd, svn, pf)
    method: "spf"
    # The same seed gives the same trajectory. (0 to 2147483647)
    seed: 0
    # Threads for large particle counts. (1 to 64)
    threads: 1
    # Most Stein iterations per scan. (1 to 200)
    iterations: 20
    # Nearer returns are dropped. (0 to 100 m)
    min_range_m: 0.8
    # Farther returns are dropped. (1 to 1000 m)
    max_range_m: 60.0
    # Points kept of each scan. (100 to 50000)
    scan_points: 1200
    # Undo sweep motion using per-point times.
    deskew: true
    # Which point a cloud with no per-point times is stamped at. (first, middle, last)
    sweep_stamp: "first"
    # Point-to-plane, or point-to-point. (plane, point)
    residual: "plane"
    # Most independent points a scan is worth; few widen the covariance. (1 to 10000)
    effective_points: 1000.0
    # Predict from odometry when there is any.
    use_odometry: true
    # Random position error of odometry after one metre. (0.0001 to 2 m)
    odometry_drift_m: 0.02
    # Random angle error of odometry after one metre or radian. (0.0001 to 1 rad)
    odometry_drift_rad: 0.03
    # Least acceleration assumed without odometry; more is learnt. (0.01 to 100 m/s^2)
    acceleration_m_s2: 2.0
    # The same for turning. (0.01 to 100 rad/s^2)
    acceleration_rad_s2: 3.0
    # Predict and deskew with an IMU when there is one.
    use_imu: true
    # The state is lost when the position's spread passes this. (0.01 to 1000 m)
    max_position_std_m: 1.5
    # Global start: a coarse-to-fine search, or the paper's uniform spread. (search, uniform)
    initialization: "search"
    # Search for the robot when it is lost.
    recovery: true
    # Refine the prediction by ICP. Off is for ablations.
    icp_prediction: true
    # Precondition Stein steps by L-BFGS. Off is for ablations.
    lbfgs: true
    # Scale the kernel by curvature. Off is for ablations.
    hessian_kernel: true
    # Re-project unlikely particles. Off is for ablations.
    reprojection: true
    # Start near initial_pose instead of globally.
    set_initial_pose: false
    # Start of the base frame in the map frame. (-100000000 to 100000000 m)
    initial_pose.x: 0.0
    # Start of the base frame in the map frame. (-100000000 to 100000000 m)
    initial_pose.y: 0.0
    # Start height; the map corrects it. (-100000000 to 100000000 m)
    initial_pose.z: 0.0
    # Start roll. (-7 to 7 rad)
    initial_pose.roll: 0.0
    # Start pitch. (-7 to 7 rad)
    initial_pose.pitch: 0.0
    # Start heading. (-7 to 7 rad)
    initial_pose.yaw: 0.0
    # Take the sensor's mount from sensor_pose, not TF.
    set_sensor_pose: false
    # Origin of the cloud's frame in the base frame. (-100000000 to 100000000 m)
    sensor_pose.x: 0.0
    # Origin of the cloud's frame in the base frame. (-100000000 to 100000000 m)
    sensor_pose.y: 0.0
    # Origin of the cloud's frame in the base frame. (-100000000 to 100000000 m)
    sensor_pose.z: 0.0
    # Mount roll. (-7 to 7 rad)
    sensor_pose.roll: 0.0
    # Mount pitch. (-7 to 7 rad)
    sensor_pose.pitch: 0.0
    # Mount yaw. (-7 to 7 rad)
    sensor_pose.yaw: 0.0
    # Take the IMU's mount from imu_pose, not TF.
    set_imu_pose: false
    # Origin of the IMU's frame in the base frame. (-100000000 to 100000000 m)
    imu_pose.x: 0.0
    # Origin of the IMU's frame in the base frame. (-100000000 to 100000000 m)
    imu_pose.y: 0.0
    # Origin of the IMU's frame in the base frame. (-100000000 to 100000000 m)
    imu_pose.z: 0.0
    # IMU roll. (-7 to 7 rad)
    imu_pose.roll: 0.0
    # IMU pitch. (-7 to 7 rad)
    imu_pose.pitch: 0.0
    # IMU yaw. (-7 to 7 rad)
    imu_pose.yaw: 0.0
    # The map's frame.
    global_frame_id: "map"
    # The odometry's frame.
    odom_frame_id: "odom"
    # The frame whose pose is estimated.
    base_frame_id: "base_link"
    # Node: configure and activate without a lifecycle manager.
    autostart: true
    # Node: publish the estimate on /tf.
    tf_broadcast: true
    # Node: how far map -> odom is post-dated. (0 to 60 s)
    transform_tolerance: 1.0
    # Node: how long a scan waits for late TF or odometry. (0 to 5 s)
    transform_wait_s: 0.15
    # Node: publish a 2D occupancy grid on map.
    publish_grid: false
    # Node: grid the storey at grid_height_m, not the lowest.
    set_grid_height: false
    # Node: the robot's z on the storey that the grid shows. (-100000000 to 100000000 m)
    grid_height_m: 0.0
    # Node: more LiDARs' topics, separated by commas.
    extra_points_topics: ""
    # Node: store the pose in this file, and resume from it.
    last_pose_path: ""
    # Replay: cloud topics, with commas; empty finds it by type.
    points_topic: ""
    # Replay: the IMU topic; empty finds it by type.
    imu_topic: ""
    # Replay: the odometry topic; empty finds it by type.
    odom_topic: ""
    # Replay: skip this long after the first scan. (0 to 1000000000 s)
    start_s: 0.0
    # Replay: stop after this many scans; 0 is all. (0 to 1000000000)
    max_scans: 0
    # Replay: added to the reference's stamps. (-10000000000 to 10000000000 s)
    reference_offset_s: 0.0
