"""The solvers, as matrix algebra. They know nothing of files, numba or MPI."""
