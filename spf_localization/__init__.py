"""3D LiDAR localization with the Stein particle filter."""
