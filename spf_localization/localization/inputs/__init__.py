"""Scans, odometry and IMU samples, checked and put in time order."""
