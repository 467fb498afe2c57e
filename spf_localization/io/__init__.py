"""Clouds, maps, recordings and trajectories. Imports nothing, so that the node starts fast."""
