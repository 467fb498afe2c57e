"""The LiDAR localizer: models, search and health round the Stein step."""
