"""The direct engine: sparse factorisations of H - sigma S, real or complex, on one rank."""

from . import library
from .interface import TOO_LARGE, IndefiniteOverlap
from .operator import Operator
from .pencil import Action, Factor, SparsePencil

__all__ = [
    "TOO_LARGE",
    "Action",
    "Factor",
    "IndefiniteOverlap",
    "Operator",
    "SparsePencil",
    "library",
]
