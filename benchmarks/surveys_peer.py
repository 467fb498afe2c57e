"""kiss-slam on scans that surveys.py has decoded. It imports nothing of ours.

python surveys_peer.py FOLDER RANGE_M

The steps are those of kiss-slam's own pipeline, without its output files. The voxels and the
local maps scale with the range, and 100 m gives its defaults.
"""

import sys
import time
from pathlib import Path

import numpy as np
from kiss_slam.config import load_config
from kiss_slam.slam import KissSLAM

folder, range_m = Path(sys.argv[1]), float(sys.argv[2])
config = load_config(None)
config.odometry.registration.max_num_threads = 1
config.odometry.preprocessing.max_range = config.local_mapper.splitting_distance = range_m
config.odometry.mapping.voxel_size = range_m / 100

began_s = time.process_time()
slam = KissSLAM(config)
for path in sorted(folder.glob("scan_*.npy")):
    rows = np.load(path).astype(float)
    slam.process_scan(np.ascontiguousarray(rows[:, :3]), rows[:, 3:].ravel())
slam.generate_new_node()
slam.local_map_graph.erase_last_local_map()
poses = slam.fine_grained_optimization()[0]
cpu_s = time.process_time() - began_s
np.savez(folder / "peer.npz", poses=poses, loops=len(slam.closures), cpu_s=cpu_s)
