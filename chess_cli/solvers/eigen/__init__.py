"""Selected eigenvalues: by half occupation as in the paper, or from a filtered subspace."""
