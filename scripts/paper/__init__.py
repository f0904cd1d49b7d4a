"""The experiments of the CheSS paper: their matrices, their measurements and their plots."""
