"""The likelihood of growth rates, for densities that are seen exactly."""
