"""Time-stepping methods. Knows nothing of output times, nor of which equation it runs."""
