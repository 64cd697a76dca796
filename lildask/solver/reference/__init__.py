"""The numpy engine: the readable statement of each step, and the oracle of `solver.compiled`."""
