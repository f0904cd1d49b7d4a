"""Distributed matrix algebra: the block-panel kernels and their dense twin."""
