"""The methods in numpy: the readable statement, and the oracle of `solver.compiled`."""
