"""Parameter files and presets."""
