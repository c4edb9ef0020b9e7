"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes."""

from jaxnmix.results.plots.checks import bootstrap, profile, residuals
from jaxnmix.results.plots.distances import detection
from jaxnmix.results.plots.effects import effect
from jaxnmix.results.plots.expectations import rootogram, totals
from jaxnmix.results.plots.groups import random_effects, surface
from jaxnmix.results.plots.maps import map
from jaxnmix.results.plots.numbers import abundance, counts, posterior, site_abundance
from jaxnmix.results.plots.planning import power

__all__ = [
    "abundance",
    "bootstrap",
    "counts",
    "detection",
    "effect",
    "map",
    "posterior",
    "power",
    "profile",
    "random_effects",
    "residuals",
    "rootogram",
    "site_abundance",
    "surface",
    "totals",
]
