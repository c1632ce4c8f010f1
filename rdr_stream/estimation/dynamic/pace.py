"""How often a dynamic plant is sampled."""

GAP = 10
"""A silence of this many usual intervals breaks the trajectory: anything may have happened."""
