"""Scalar mathematics: series, smearings, spectra from moments, and folds."""
