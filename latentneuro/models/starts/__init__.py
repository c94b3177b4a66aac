"""Where EM starts: rough fits in NumPy, on an excerpt of the data."""
