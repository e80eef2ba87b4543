"""How much of the graph a config gives away."""
