"""Motion stage: where the robot has gone since the last scan."""
