"""The bootstrap particle filter, and what is built on it."""
