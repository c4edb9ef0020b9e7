"""The likelihood by brute force: every path of N, with each distribution written out in full."""

import functools
import itertools

import numpy as np
from scipy import integrate, special, stats


def count_distribution(n, mean, size=None):
    if size is None:
        return stats.poisson.pmf(n, mean)
    return stats.nbinom.pmf(n, size, size / (size + mean))


def initial_law(n, lam, alpha=None, psi=0.0):
    return (1 - psi) * count_distribution(n, lam, alpha) + psi * (n == 0)


def gain_mean(dynamics, j, s, lam, gamma=0.0, omega=0.0, iota=0.0, exponent=1.0, **_):
    return {
        "constant": lambda: gamma,
        "autoreg": lambda: gamma * j + iota,
        "power": lambda: (gamma * j**exponent if j else 0) + iota,
        "survivor": lambda: gamma * s + iota,
        "notrend": lambda: (1 - omega) * lam,
        "reshuffle": lambda: lam,
        "trend": lambda: gamma * j + iota,
        "ricker": lambda: j * np.exp(gamma * (1 - j / omega)) + iota,
        "gompertz": lambda: j * np.exp(gamma * (1 - np.log(j + 1) / np.log(omega + 1))) + iota,
    }[dynamics]()


def step_matrix(dynamics, K, lam, rates):
    if dynamics == "closed":
        return np.eye(K + 1)
    survives = dynamics in ("constant", "autoreg", "power", "survivor", "notrend")
    matrix = np.zeros((K + 1, K + 1))
    for j in range(K + 1):
        s = np.arange(j + 1)[:, None]
        kept = stats.binom.pmf(s, j, rates["omega"] if survives else 0)
        mean = gain_mean(dynamics, j, s, lam, **rates)
        matrix[j] = (
            kept * count_distribution(np.arange(K + 1) - s, mean, rates.get("gain_alpha"))
        ).sum(0)
    return matrix


def history_chance(history, p, behavior=0.0, sigma=None):
    def given(effect):
        marked = np.cumsum(history) - history > 0
        chance = np.where(p > 0, special.expit(special.logit(p) + behavior * marked + effect), 0)
        return np.where(history, chance, 1 - chance).prod()

    if sigma is None:
        return given(0.0)
    turns = np.clip(-special.logit(p[p > 0]) / sigma, -11, 11)
    return integrate.quad(
        lambda z: given(sigma * z) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi),
        *(-12, 12),
        points=turns,
        epsabs=1e-14,
        epsrel=1e-12,
        limit=200,
    )[0]


def cell_chances(protocol, y, p, **options):
    """An occasion whose cells are all NaN did not take place."""
    if protocol in ("removal", "dependent_double"):
        p = np.where(np.isnan(y), 0, 1 - (1 - p) ** np.array(options.get("lengths", 1)))
        return p * np.concatenate([[1], np.cumprod(1 - p)[:-1]])
    histories = np.array(list(itertools.product((0, 1), repeat=len(p)))[1:])
    if protocol == "double":
        histories = np.array([(1, 0), (0, 1), (1, 1)])
    p = np.where(histories[~np.isnan(y)].any(0), p, 0)
    return np.array([history_chance(history, p, **options) for history in histories])


def observation_law(protocol, K, y, p, phi=None, **options):
    """P(one period's counts | N), for N = 0…K."""
    n, seen = np.arange(K + 1), ~np.isnan(y)
    if not seen.any():
        return np.ones(K + 1)
    if protocol == "count":
        distribution = stats.binom.pmf(y[seen], n[:, None], p[seen]).prod(1)
    elif protocol == "presence":
        found = 1 - (1 - p[seen]) ** n[:, None]
        distribution = np.where(y[seen] > 0, found, 1 - found).prod(1)
    else:
        chances = cell_chances(protocol, y, p, **options)[seen]
        chances, total = [*chances, 1 - chances.sum()], int(y[seen].sum())
        distribution = [
            stats.multinomial.pmf([*y[seen], a - total], a, chances) if a >= total else 0 for a in n
        ]
    return (
        np.array(distribution)
        if phi is None
        else stats.binom.pmf(n, n[:, None], phi) @ distribution
    )


def path_masses(y, K, values, site, dynamics="constant", protocol="count", times=None, **options):
    """The joint probability of one site's counts and each path, with an axis for each period."""
    sites, periods, _ = y.shape
    times = np.broadcast_to(np.arange(periods) if times is None else times, (sites, periods))

    def own(names, *index):
        shapes = {name: np.array(np.shape(values[name])[:2]) for name in names if name in values}
        return {n: values[n][tuple(np.minimum((site, *index), s - 1))] for n, s in shapes.items()}

    start = own(("lam", "alpha", "psi"))
    step_names = ("gamma", "omega", "iota", "exponent", "gain_alpha")

    def across(step, gap):
        # With Poisson arrivals a gap is one exact step, so K does not bound N inside it.
        one_step = dynamics in ("constant", "notrend", "reshuffle") and "gain_alpha" not in values
        bound = K + 20 if one_step and gap > 1 else K
        matrix = step_matrix(dynamics, bound, start["lam"], own(step_names, step))
        return np.linalg.matrix_power(matrix, gap)[: K + 1, : K + 1]

    def seen(period):
        here = own(("p", "phi", "behavior", "sigma"), period)
        return observation_law(protocol, K, y[site, period], **here, **options)

    first = initial_law(np.arange(K + 1), **start) @ across(0, times[site, 0] - times.min())
    steps = [
        across(t - 1, times[site, t] - times[site, t - 1]) * seen(t) for t in range(1, periods)
    ]
    return functools.reduce(lambda paths, step: paths[..., None] * step, steps, first * seen(0))


def enumerated(y, K, values, **options):
    """Each site's log-likelihood. Nothing after a site's last count matters."""
    result = []
    times = options.pop("times", np.arange(y.shape[1]))
    for site in range(len(y)):
        periods = np.flatnonzero(~np.isnan(y[site]).all(-1)).max(initial=-1) + 1
        if not periods:
            result.append(0.0)
            continue
        masses = path_masses(y[:, :periods], K, values, site, times=times[..., :periods], **options)
        result.append(np.log(masses.sum()))
    return np.array(result)
