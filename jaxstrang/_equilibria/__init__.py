"""States at rest and the paths between them."""
