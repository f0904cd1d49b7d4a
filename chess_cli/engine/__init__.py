"""Distributed matrix algebra. `interface.py` says what an engine offers; `table.py` starts one.

The dense eigensolver needs no engine, since it works on one rank.
"""

from .dense.eigensystem import Eigensystem
from .dense.factors import InverseFactors, inverse_factors

__all__ = ["Eigensystem", "InverseFactors", "inverse_factors"]
