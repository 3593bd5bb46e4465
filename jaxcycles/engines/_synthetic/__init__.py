"""Synthetic likelihood: a normal distribution for statistics of simulated series."""
