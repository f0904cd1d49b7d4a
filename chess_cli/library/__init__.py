"""The library for C and Fortran: its sources, how it is built, and its Python half."""
