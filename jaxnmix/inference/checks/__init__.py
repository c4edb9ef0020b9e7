"""Whether a model fits the counts."""
