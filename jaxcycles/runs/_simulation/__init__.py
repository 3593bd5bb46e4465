"""`simulate`: year maps run in batches."""
