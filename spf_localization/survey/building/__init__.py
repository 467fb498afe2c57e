"""From the odometry's chain to the scans' final poses."""
