"""What will go wrong when a robot localizes in a map."""
