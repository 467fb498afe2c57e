"""Makes, checks and updates maps with the localizer's own parts."""
