"""Distributions of N on an engine's nodes, which may be every h-th whole number."""

import numpy as np
from jaxtyping import Float

Nodes = Float[np.ndarray, "... nodes"]

# Mass below this is an engine's rounding, whose logarithm is not smooth.
_NOISE = 1e-13


def summaries(n: Nodes, mass: Nodes, tail: float) -> Float[np.ndarray, "... 5"]:
    """The mean, standard deviation, lower and upper quantiles, and mode."""
    mean = (n * mass).sum(-1)
    spread = np.sqrt(((n - mean[..., None]) ** 2 * mass).sum(-1))
    marks = _landmarks(n, mass, tail)
    for cell in map(tuple, np.argwhere((_stride(n) > 1) & np.isfinite(mean))):
        marks[cell] = _landmarks(*whole_numbers(n[cell], mass[cell]), tail)
    marks[~np.isfinite(mean)] = np.nan
    return np.concatenate([mean[..., None], spread[..., None], marks], -1)


def _stride(n: Nodes) -> Float[np.ndarray, "..."]:
    return n[..., -1] - n[..., -2]


def _landmarks(n: Nodes, mass: Nodes, tail: float) -> Float[np.ndarray, "... 3"]:
    below = np.cumsum(mass, -1)
    places = [(below >= tail).argmax(-1), (below >= 1 - tail).argmax(-1), mass.argmax(-1)]
    return np.take_along_axis(n, np.stack(places, -1), -1)


def whole_numbers(n: Nodes, mass: Nodes) -> tuple[Nodes, Nodes]:
    """One distribution, with the numbers between its nodes filled in."""
    if (stride := _stride(n)) <= 1:
        return n, mass
    # An empty site is an atom, and under zip there may be two humps besides.
    held = np.flatnonzero((mass > _NOISE) & (n > 0))
    humps = [hump for hump in np.split(held, np.flatnonzero(np.diff(held) > 1) + 1) if len(hump)]
    parts = [(n[n == 0], mass[n == 0]), *(_filled(n[hump], mass[hump], stride) for hump in humps)]
    numbers, masses = map(np.concatenate, zip(*parts, strict=True))
    return numbers, masses / masses.sum()


def _filled(n: Nodes, mass: Nodes, stride: Float[np.ndarray, ""]) -> tuple[Nodes, Nodes]:
    from scipy.interpolate import CubicSpline

    if len(n) == 1:
        return n, mass
    numbers = np.arange(n[0], n[-1] + 1)
    curve = np.exp(CubicSpline(n, np.log(mass / stride))(numbers))
    return numbers, curve * mass.sum() / curve.sum()
