"""What goes with a Hamiltonian: its S, its units, its spin, its electrons and its atoms.

Readers record what a file says. `joining.join` alone weighs that against the options and the files
beside it, for the commands and for Python alike.
"""
