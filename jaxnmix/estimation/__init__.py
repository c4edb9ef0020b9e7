"""Finding the maximum, and judging how far it can be trusted."""
