"""General numerical methods, and the loops and branches that JAX can batch and differentiate."""
