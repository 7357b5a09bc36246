"""The equations, and what the layers below may ask of them."""
