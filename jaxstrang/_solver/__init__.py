"""The time loop. Knows nothing of which method or equation it runs."""
