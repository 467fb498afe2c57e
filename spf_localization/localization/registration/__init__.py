"""Scan-to-map registration, shared by the local map and the prior map."""
