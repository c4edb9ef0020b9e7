"""Distributions of N on an engine's nodes, which may be every h-th whole number."""

import numpy as np
from jaxtyping import Float

Nodes = Float[np.ndarray, "... nodes"]

# Mass below this is an engine's rounding, whose logarithm is not smooth.
_NOISE = 1e-13
_LOGNORMAL_NODES = 256


def summaries(n: Nodes, mass: Nodes, tail: float) -> Float[np.ndarray, "... 5"]:
    """The mean, standard deviation, lower and upper quantiles, and mode.

    The moments are sums over the nodes. The others may lie between nodes, and are interpolated.
    """
    mean = (n * mass).sum(-1)
    deviation = np.sqrt(((n - mean[..., None]) ** 2 * mass).sum(-1))
    points = _quantiles_and_mode(n, mass, tail)
    for cell in map(tuple, np.argwhere((_stride(n) > 1) & np.isfinite(mean))):
        points[cell] = _quantiles_and_mode(*whole_numbers(n[cell], mass[cell]), tail)
    points[~np.isfinite(mean)] = np.nan
    return np.concatenate([mean[..., None], deviation[..., None], points], -1)


def _stride(n: Nodes) -> Float[np.ndarray, "..."]:
    return n[..., -1] - n[..., -2]


def _quantiles_and_mode(n: Nodes, mass: Nodes, tail: float) -> Float[np.ndarray, "... 3"]:
    """The least n whose CDF reaches `tail`, the same for 1 - `tail`, and the likeliest n."""
    cdf = np.cumsum(mass, -1)
    indices = [(cdf >= tail).argmax(-1), (cdf >= 1 - tail).argmax(-1), mass.argmax(-1)]
    return np.take_along_axis(n, np.stack(indices, -1), -1)


def whole_numbers(n: Nodes, mass: Nodes) -> tuple[Nodes, Nodes]:
    """One distribution, with the numbers between its nodes filled in."""
    if (stride := _stride(n)) <= 1:
        return n, mass
    # An empty site is an atom, and under zip there may be two modes besides.
    support = np.flatnonzero((mass > _NOISE) & (n > 0))
    runs = [run for run in np.split(support, np.flatnonzero(np.diff(support) > 1) + 1) if len(run)]
    parts = [(n[n == 0], mass[n == 0]), *(_interpolate(n[run], mass[run], stride) for run in runs)]
    numbers, masses = map(np.concatenate, zip(*parts, strict=True))
    return numbers, masses / masses.sum()


def _interpolate(n: Nodes, mass: Nodes, stride: Float[np.ndarray, ""]) -> tuple[Nodes, Nodes]:
    """By a cubic spline through log(mass/stride), rescaled to keep the total mass."""
    from scipy.interpolate import CubicSpline

    if len(n) == 1:
        return n, mass
    numbers = np.arange(n[0], n[-1] + 1)
    curve = np.exp(CubicSpline(n, np.log(mass / stride))(numbers))
    return numbers, curve * mass.sum() / curve.sum()


def lognormal_nodes(moments: Float[np.ndarray, "... 2"]) -> tuple[Nodes, Nodes]:
    """Evenly spaced whole numbers with lognormal mass, from E N and E N² of a large population."""
    mean = np.maximum(moments[..., :1], 1e-9)
    spread = np.sqrt(np.log(np.maximum(moments[..., 1:], mean**2 + 0.01) / mean**2))
    low, high = (mean * np.exp(sign * 6 * spread - spread**2 / 2) for sign in (-1, 1))
    n = np.floor(low) + np.ceil((high - low + 1) / _LOGNORMAL_NODES) * np.arange(_LOGNORMAL_NODES)
    safe = np.maximum(n, 1e-9)
    log_mass = -((np.log(safe / mean) / spread + spread / 2) ** 2) / 2 - np.log(safe)
    mass = np.exp(log_mass - log_mass.max(-1, keepdims=True))
    return n, mass / mass.sum(-1, keepdims=True)
