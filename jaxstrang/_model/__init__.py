"""Every equation on a grid, as uₜ = −G (K u + ∂F/∂u) + s. Knows nothing of users' classes."""

from typing import Any

Parameter = Any  # One number of the state's type: in NumPy while it is known, else a JAX array.
