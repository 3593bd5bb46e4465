"""The tests and estimates behind the verdicts: linear models of log density, in NumPy."""
