"""Every pass over a traced program: users' functions as data, the clock, traced warnings."""
