"""The density kernel. `solver.py` has the outline."""
