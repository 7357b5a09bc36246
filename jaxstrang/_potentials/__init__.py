"""Each potential with its flows, point by point. Knows nothing of space."""
