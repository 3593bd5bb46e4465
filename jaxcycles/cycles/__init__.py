"""Statistics of a series, simulated or observed."""
