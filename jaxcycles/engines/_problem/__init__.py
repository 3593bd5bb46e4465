"""A model, its data and what joins them, as every tool of inference sees them."""
