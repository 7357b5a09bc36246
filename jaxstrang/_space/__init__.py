"""Grids, walls, transforms and the heat flow. Knows nothing of potentials."""
