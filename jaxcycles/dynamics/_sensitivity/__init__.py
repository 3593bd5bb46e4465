"""Which parameters matter to a measure."""
