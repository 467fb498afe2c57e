"""Input sizes past which the product refuses at once, before allocating."""

MAX_SCAN_POINTS = 10_000_000
MAX_MAP_POINTS = 2_000_000_000
MAX_MAP_VOXELS = 100_000_000
# The kernel compares every pair of particles; the resampling baseline has no kernel.
MAX_STEIN_PARTICLES = 2_000
MAX_PARTICLES = 100_000
