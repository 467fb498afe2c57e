"""The prepared map: voxels, surfaces, nearest-point look-up and the disk cache."""
