"""The marginal likelihood of a model with random effects, as the optimiser sees it."""
