"""One trajectory through all the data, for a model without noise."""
