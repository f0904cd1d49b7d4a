"""The density kernel. `solve.py` has the table of methods, and is the place to begin."""
