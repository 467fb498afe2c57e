"""Input sizes past which the product refuses at once, and how much it shows a viewer."""

MAX_SCAN_POINTS = 10_000_000
MAX_MAP_POINTS = 2_000_000_000
MAX_MAP_VOXELS = 100_000_000
# The kernel compares every pair of particles; the resampling baseline has no kernel.
MAX_STEIN_PARTICLES = 2_000
MAX_PARTICLES = 100_000

# 3.6 MB, which RViz draws easily.
SHOWN_MAP_POINTS = 300_000
# Each pose and marker of a message is built in Python.
SHOWN_PARTICLES = 500
SHOWN_HYPOTHESES = 10
