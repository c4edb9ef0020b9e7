"""Limits that more than one layer enforces."""

# Capture histories have 2^occasions - 1 cells.
MAX_OCCASIONS = 10
