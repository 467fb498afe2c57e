"""Bags and folders of scans, played as events for the localizer."""
