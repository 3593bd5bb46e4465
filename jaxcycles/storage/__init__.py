"""Results on disk, which every later release can open."""
