"""Functions of one matrix. `solver.py` has the outline."""
