"""Measuring the error of a finished result against the inputs themselves."""
