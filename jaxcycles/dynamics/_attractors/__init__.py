"""Where runs end up: their periods, spectra and kinds."""
