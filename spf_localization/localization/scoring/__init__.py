"""How well a view of the surroundings fits the prior map under one pose."""
