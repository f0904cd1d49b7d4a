"""The density of states: each level broadened to exp(-((e - E) / W)^2) / (W sqrt(pi))."""
