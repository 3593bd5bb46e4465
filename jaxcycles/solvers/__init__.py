"""Differential equations, with breaks, noise and delays."""
