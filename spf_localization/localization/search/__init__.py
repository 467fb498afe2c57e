"""Finds the places where a scan may have been taken, coarse to fine and with no training."""
