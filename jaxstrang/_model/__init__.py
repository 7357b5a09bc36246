"""Every equation on a grid, as uₜ = −G (K u + ∂F/∂u) + s. Knows nothing of users' classes."""
