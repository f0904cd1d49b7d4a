"""Linear algebra on top of an engine, which knows nothing of electrons."""
