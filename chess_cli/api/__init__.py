"""The public interface: `Solver`, a function for each of its methods, and functions of a matrix."""

from .functions import (
    bands,
    density_matrix,
    density_of_states,
    eigenvalues,
    fermi_level,
    matrix_function,
    matrix_power,
)
from .solver import Solver

__all__ = [
    "Solver",
    "bands",
    "density_matrix",
    "density_of_states",
    "eigenvalues",
    "fermi_level",
    "matrix_function",
    "matrix_power",
]
