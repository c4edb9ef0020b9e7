"""Counts simulated in plain NumPy, apart from the package's own samplers."""

import numpy as np


def open_counts(seed, sites=60, periods=5, visits=2, lam=4.0, gamma=1.2, omega=0.7, p=0.55):
    """Constant dynamics. `lam` may vary by site, and `p` by site, period and visit."""
    rng = np.random.default_rng(seed)
    abundance = [rng.poisson(lam, sites)]
    for _ in range(periods - 1):
        abundance.append(rng.binomial(abundance[-1], omega) + rng.poisson(gamma, sites))
    shape = (sites, periods, visits)
    return rng.binomial(np.stack(abundance, 1)[..., None], p, shape).astype(float)


def _survey(rng, mean, visits, p, omega=0.6):
    """Animals stay with probability omega, and arrivals draw each site to that year's mean."""
    abundance = [rng.poisson(mean[:, 0])]
    for target in mean.T[1:]:
        abundance.append(rng.binomial(abundance[-1], omega) + rng.poisson((1 - omega) * target))
    return rng.binomial(np.stack(abundance, 1)[..., None], p, (*mean.shape, visits)).astype(float)


def untidy_counts(kind, seed=0):
    """Counts with the faults of field data, which none of the models holds, and their years."""
    rng = np.random.default_rng(seed)
    years = np.array([0, 1, 4, 10, 11] if kind == "gaps" else range(25 if kind == "series" else 8))

    def noise(spread, *shape):
        return np.exp(rng.normal(0, spread, shape))

    steady = np.ones((30, years[-1] + 1))
    if kind == "patchy":
        y = _survey(rng, 5 * rng.gamma(0.6, 1 / 0.6, (30, 1)) * steady, 2, 0.35)
    elif kind == "years":
        y = _survey(rng, 10 * noise(0.4, 30, 1) * noise(0.7, 1, 8), 2, 0.5, omega=0.3)
    elif kind == "visits":
        y = _survey(rng, 12 * noise(0.5, 30, 1) * steady, 3, 1 / (1 + 2 * noise(1.0, 30, 8, 3)))
    elif kind == "scarce":
        y = _survey(rng, 0.6 * noise(0.8, 80, 1) * np.ones(8), 2, 0.2)
    elif kind == "gaps":
        y = _survey(rng, 25 * noise(0.6, 15, 1) * noise(0.3, 15, 12), 3, 0.4)[:, years]
    else:
        y = _survey(rng, 5000 * np.cumprod(noise(0.15, 1, 25), 1), 1, 0.6 * noise(0.12, 1, 25, 1))
    y[(rng.random(y.shape) < 0.08) & (kind != "series")] = np.nan
    return y, 2001 + years
