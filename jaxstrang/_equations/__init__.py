"""The equations that users hold. Each checks its arguments, and builds a model."""
