"""What chemists ask of a density kernel: bond orders, and fragments with their charges."""
