"""Random effects and smooths: where they enter a likelihood, and how it integrates them out."""
