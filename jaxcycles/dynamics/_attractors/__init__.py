"""Where runs end up: their periods, spectra, kinds and basins."""
