"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes."""

from jaxnmix.results.plots.checks import bootstrap, profile, residuals
from jaxnmix.results.plots.distances import detection
from jaxnmix.results.plots.effects import effect
from jaxnmix.results.plots.groups import random_effects, surface
from jaxnmix.results.plots.numbers import abundance, counts, posterior, site_abundance

__all__ = [
    "abundance",
    "bootstrap",
    "counts",
    "detection",
    "effect",
    "posterior",
    "profile",
    "random_effects",
    "residuals",
    "site_abundance",
    "surface",
]
