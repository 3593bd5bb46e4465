"""The runner of sweeps: designs, chunks, workers, and the engine that takes blocks of lanes."""
