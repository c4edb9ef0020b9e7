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
