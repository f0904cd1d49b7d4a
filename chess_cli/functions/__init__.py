"""Functions of one matrix. `solve.py` has the outline."""
