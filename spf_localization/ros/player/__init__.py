"""The node that plays recordings."""
