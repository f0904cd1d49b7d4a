"""Numbered levels at one k-point or at many, for `eigs`, `fermi` and `bands`."""
