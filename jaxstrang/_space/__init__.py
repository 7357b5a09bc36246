"""Grids, their axes and modes, and linear operators on them. Knows nothing of potentials."""
