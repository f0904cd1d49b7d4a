"""Ranks, threads, memory and the other things a job gets from its machine."""
