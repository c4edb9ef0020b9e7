"""One site's likelihood and posterior by direct summation over every whole number, in NumPy.

Rates are a dict on the natural scale. `gamma` and `omega` may vary by step, and `p` by count.
"""

import numpy as np
from scipy import stats
from scipy.special import gammaln, xlog1py, xlogy

SURVIVING = ("constant", "autoreg", "power", "survivor", "notrend")


def gain_mean(dynamics, j, r):
    births = {
        "constant": lambda: r["gamma"],
        "notrend": lambda: (1 - r["omega"]) * r["lam"],
        "reshuffle": lambda: r["lam"],
        "power": lambda: r["gamma"] * j ** r["exponent"],
        "ricker": lambda: j * np.exp(r["gamma"] * (1 - j / r["omega"])),
        "gompertz": lambda: j * np.exp(r["gamma"] * (1 - np.log1p(j) / np.log1p(r["omega"]))),
    }.get(dynamics, lambda: r["gamma"] * j)
    return births() + r.get("iota", 0)


def _steps(dynamics, rates, times, period):
    """The (survival, gains) of each single step into a period. Gains are a function of N."""
    if dynamics == "closed" or period == 0:
        return []
    r = {k: v[period - 1] if k != "p" and np.ndim(v) else v for k, v in rates.items()}
    stay = r["omega"] if dynamics in SURVIVING else 0.0
    steps = [(stay, lambda j: gain_mean(dynamics, j, r))]
    if dynamics == "survivor":
        steps = [(stay, lambda j: 0.0), (1.0, steps[0][1])]
    return steps * (times[period] - times[period - 1])


def _draw(rng, mean, size):
    return rng.poisson(mean if size is None else rng.gamma(size, mean / size))


def simulate(rng, dynamics, rates, times, visits):
    """Counts shaped (periods, visits)."""
    n = _draw(rng, rates["lam"], rates.get("alpha")) * (rng.random() >= rates.get("psi", 0))
    path = []
    for period in range(len(times)):
        for stay, gains in _steps(dynamics, rates, times, period):
            n = rng.binomial(n, stay) + _draw(rng, gains(n), rates.get("gain_alpha"))
        path.append(n)
    return rng.binomial(np.array(path)[:, None], rates["p"], (len(times), visits)).astype(float)


def _likely_values(mean, variance, tail, depth, most):
    """The whole numbers within Bernstein's bounds at exp(-depth)."""
    normal = np.sqrt(2 * depth * variance)
    return np.arange(
        max(int(mean - normal - depth), 0), min(int(mean + normal + depth * tail), most) + 1
    )


def _count_mass(k, mean, size):
    if size is None:
        return np.exp(xlogy(k, mean) - mean - gammaln(k + 1))
    ways = gammaln(k + size) - gammaln(size) - gammaln(k + 1)
    return np.exp(ways + xlogy(k, mean / size) - (k + size) * np.log1p(mean / size))


def _transition_row(j, stay, mean, size, depth, K):
    """Where the row of the transition matrix starts, and its entries."""
    s = _likely_values(j * stay, j * stay * (1 - stay), 1, depth, j if stay else 0)
    ways = gammaln(j + 1) - gammaln(s + 1) - gammaln(j - s + 1)
    survivors = np.exp(ways + xlogy(s, stay) + xlog1py(j - s, -stay))
    tail = 1 if size is None else 1 + mean / size
    g = _likely_values(mean, mean * tail, tail, depth, K - s[0])
    if not len(g):
        return 0, np.zeros(0)
    first = s[0] + g[0]
    return first, np.convolve(survivors, _count_mass(g, mean, size))[: K + 1 - first]


def summed(dynamics, rates, times, y, K, depth=40):
    """The log-likelihood, and P(N | counts) in each period, by the forward-backward algorithm.

    Terms below exp(-depth) are left out.
    """
    n, size = np.arange(K + 1), rates.get("gain_alpha")
    mass = (1 - rates.get("psi", 0)) * _count_mass(n, rates["lam"], rates.get("alpha"))
    mass[0] += rates.get("psi", 0)
    loglik, history, p = 0.0, [], np.broadcast_to(rates["p"], y.shape)
    for period, counts in enumerate(y):
        matrices = []
        for stay, gains in _steps(dynamics, rates, times, period):
            support = np.flatnonzero(mass > np.exp(-depth) * mass.max())
            matrices.append(
                [(j, *_transition_row(j, stay, gains(j), size, depth, K)) for j in support]
            )
            before, mass = mass, np.zeros(K + 1)
            for j, first, row in matrices[-1]:
                mass[first : first + len(row)] += before[j] * row
        seen = ~np.isnan(counts)
        emission = stats.binom.pmf(counts[seen, None], n, p[period, seen, None]).prod(0)
        total = mass @ emission
        loglik, mass = loglik + np.log(total), mass * emission / total
        history.append((mass, emission / total, matrices))
    posterior, backward = [], np.ones(K + 1)
    for mass, emission, matrices in reversed(history):
        posterior.append(mass * backward)
        backward = backward * emission
        for matrix in reversed(matrices):
            after, backward = backward, np.zeros(K + 1)
            for j, first, row in matrix:
                backward[j] = row @ after[first : first + len(row)]
    return loglik, np.array(posterior[::-1])


def linked(dynamics, rates):
    """Constant rates as the `params` of a model with no covariates."""
    logits = {"p", "psi"} | ({"omega"} if dynamics in SURVIVING else set())
    return {
        name: [value if name == "exponent" else np.log(value / (1 - value * (name in logits)))]
        for name, value in rates.items()
    }
