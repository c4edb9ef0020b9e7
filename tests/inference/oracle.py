"""An awkward little survey, and every model of it in plain SciPy, with no code from jaxnmix."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit

SITES, PERIODS = ["oak", "ash", "elm", "007", "fir"], [2001, 2002, 2004, 2005]
# Uneven gaps, a site that starts two steps late, and one whose second visit slipped.
TIMES = np.array([[0, 1, 3, 4], [2, 3, 4, 6], [0, 2, 3, 4], [0, 1, 3, 4], [0, 1, 3, 4]])
_rng = np.random.default_rng(0)
X, W, V = _rng.uniform(-1, 1, 5), _rng.uniform(-1, 1, (5, 4)), _rng.uniform(-1, 1, (5, 4, 3))

OCCASIONS = {"double": 2, "dependent_double": 2, "capture": 2}
PROTOCOLS = ["count", "removal", "presence", "double", "dependent_double", "capture"]
RATES = {
    "closed": {},
    "constant": {"gamma": [0.1, 0.4], "omega": [0.5, -0.6]},
    "autoreg": {"gamma": [-1.4, 0.3], "omega": [0.3, -0.6], "iota": [-1.0]},
    "power": {"gamma": [-0.6, 0.3], "omega": [0.2, -0.6], "exponent": [0.6]},
    "survivor": {"gamma": [-1.0, 0.3], "omega": [0.4, -0.6], "iota": [-0.8]},
    "notrend": {"omega": [0.5, -0.6]},
    "reshuffle": {},
    "trend": {"gamma": [-0.4, 0.15], "iota": [-0.7]},
    "ricker": {"gamma": [-0.9, 0.3], "omega": [1.4, 0.2], "iota": [-1.2]},
    "gompertz": {"gamma": [-0.7, 0.3], "omega": [1.2, 0.2]},
}
MIXTURES = {"poisson": {}, "negbin": {"alpha": [1.5]}, "zip": {"psi": [-0.9]}}
FORMULAS = {"lam": "~ x", "gamma": "~ w", "omega": "~ x", "p": "~ v", "iota": "~ 1", "phi": "~ w"}
N = np.arange(110)


@dataclass(frozen=True)
class Case:
    mixture: str
    dynamics: str
    protocol: str
    phi: bool = False
    negbin_gains: bool = False
    fixed: str = ""

    def __str__(self):
        extras = (
            ["phi"] * self.phi + ["gains"] * self.negbin_gains + [self.fixed] * bool(self.fixed)
        )
        return "-".join([self.mixture, self.dynamics, self.protocol, *extras])

    @property
    def params(self):
        """With the intercept alone of a fixed parameter."""
        params = {"lam": [0.9, 0.4], **RATES[self.dynamics], "p": [0.1, 0.7]}
        params |= MIXTURES[self.mixture] | ({"phi": [0.8, 0.5]} if self.phi else {})
        params |= {"gain_alpha": [2.5]} if self.negbin_gains else {}
        return params | ({self.fixed: [params[self.fixed][0], 0.0]} if self.fixed else {})

    @property
    def occasions(self):
        return OCCASIONS.get(self.protocol, 3)

    @property
    def y(self):
        """Site 007 is never counted, and fir misses a period and then stops early."""
        shape = (5, 4, 2 if self.protocol == "dependent_double" else 3)
        y = np.random.default_rng(1).integers(0, 2 if self.protocol == "presence" else 3, shape)
        y = y.astype(float)
        y[2] = y[2] * (np.arange(4) > 1)[:, None]
        y[3] = y[4, 1] = y[4, 3] = np.nan
        if self.protocol in ("count", "presence", "removal"):
            y[0, 2, 2] = np.nan
        return y


def _grid():
    pairs = itertools.product(enumerate(RATES), enumerate(MIXTURES))
    for (i, dynamics), (j, mixture) in pairs:
        fixed = ["", "p", "", "lam", "", "omega" if "omega" in RATES[dynamics] else ""][(i + j) % 6]
        gains = (i + 2 * j) % 4 == 0 and dynamics != "closed"
        yield Case(mixture, dynamics, PROTOCOLS[(i + 2 * j) % 6], (i + j) % 4 == 1, gains, fixed)


# Every mixture with every dynamics, as the protocols and options take turns.
GRID = list(_grid())
# Every dynamics, mixture, protocol and option at least once.
SAMPLE = [GRID[number] for number in (1, 3, 7, 9, 14, 17, 18, 23, 26, 28)]


def _count_distribution(mean, size):
    """P(k) on a new last axis."""
    mean = np.asarray(mean, float)[..., None]
    if size is None:
        return stats.poisson.pmf(N, mean)
    return stats.nbinom.pmf(N, size, size / (size + mean))


class Oracle:
    def __init__(self, case, params=None):
        self.case, self.y = case, case.y
        self.b = b = {name: np.array(value) for name, value in (params or case.params).items()}
        self.lam = np.exp(b["lam"][0] + b["lam"][1] * X)
        self.p = expit(b["p"][0] + b["p"][1] * V[..., : case.occasions])
        self.phi = expit(b["phi"][0] + b["phi"][1] * W) if case.phi else np.ones((5, 4))
        self.moves = [[self._move(i, t) for t in range(4)] for i in range(5)]

    def _scalar(self, name, link=np.exp, default=None):
        return link(self.b[name][0]) if name in self.b else default

    def _move(self, i, t):
        """The matrix into period t."""
        steps = TIMES[i, t] - (TIMES[i, t - 1] if t else 0)
        if not steps or self.case.dynamics == "closed":
            return np.eye(len(N))
        return np.linalg.matrix_power(self._step(i, max(t - 1, 0)), steps)

    def _step(self, i, t):
        b, name, lam = self.b, self.case.dynamics, self.lam[i]
        gamma = np.exp(b["gamma"] @ [1, W[i, t]]) if "gamma" in b else None
        link = b["omega"] @ [1, X[i]] if "omega" in b else None
        omega = 0.0 if link is None or name in ("ricker", "gompertz") else expit(link)
        births = {
            "constant": lambda: gamma + 0 * N,
            "power": lambda: gamma * N ** b["exponent"][0],
            "notrend": lambda: (1 - omega) * lam + 0 * N,
            "reshuffle": lambda: lam + 0 * N,
            "ricker": lambda: N * np.exp(gamma * (1 - N / np.exp(link))),
            "gompertz": lambda: N * np.exp(gamma * (1 - np.log1p(N) / np.log1p(np.exp(link)))),
        }.get(name, lambda: gamma * N)()
        gains = _count_distribution(
            births + self._scalar("iota", default=0), self._scalar("gain_alpha")
        )
        survivors = stats.binom.pmf(N, N[:, None], omega)
        if name == "survivor":
            return survivors @ [np.r_[np.zeros(s), gains[s]][: len(N)] for s in N]
        return np.array([np.convolve(survivors[j], gains[j])[: len(N)] for j in N])

    def initial(self, i):
        psi = self._scalar("psi", expit, 0)
        return psi * (N == 0) + (1 - psi) * _count_distribution(self.lam[i], self._scalar("alpha"))

    def prior(self):
        """(sites, periods, states)"""
        chains = (
            itertools.accumulate(self.moves[i], np.dot, initial=self.initial(i)) for i in range(5)
        )
        return np.array([list(chain)[1:] for chain in chains])

    def cell_probabilities(self):
        """Of one available animal's showing in each cell."""
        p, protocol = np.moveaxis(self.p, -1, 0), self.case.protocol
        if protocol in ("count", "presence"):
            return self.p
        if protocol in ("removal", "dependent_double"):
            return np.stack([p[k] * np.prod(1 - p[:k], 0) for k in range(len(p))], -1)
        alone = [p[0] * (1 - p[1]), (1 - p[0]) * p[1]]
        return np.stack([*(alone if protocol == "double" else alone[::-1]), p[0] * p[1]], -1)

    def _thinning(self, i, t):
        return stats.binom.pmf(N, N[:, None], self.phi[i, t])

    def emission(self, i, t):
        seen = ~np.isnan(self.y[i, t])
        y, q = self.y[i, t, seen], self.cell_probabilities()[i, t, seen]
        if not seen.any():
            return np.ones(len(N))
        if self.case.protocol == "count":
            given = stats.binom.pmf(y, N[:, None], q).prod(1)
        elif self.case.protocol == "presence":
            given = stats.bernoulli.pmf(y, 1 - (1 - q) ** N[:, None]).prod(1)
        else:
            given = stats.binom.pmf(y.sum(), N, q.sum())
        return self._thinning(i, t) @ given

    def joint(self, i, s, t):
        """The posterior of (N_s, N_t), for s <= t."""
        stages = [self.moves[i][u] * self.emission(i, u) for u in range(4)]
        before, between, after = (
            np.linalg.multi_dot([np.eye(len(N)), np.eye(len(N)), *part])
            for part in (stages[: s + 1], stages[s + 1 : t + 1], stages[t + 1 :])
        )
        table = (self.initial(i) @ before)[:, None] * between * after.sum(1)
        return table / table.sum()

    def posterior(self):
        return np.array([[np.diag(self.joint(i, t, t)) for t in range(4)] for i in range(5)])

    def count_distributions(self):
        """P(a cell holds k), as (sites, periods, cells, k), and NaN where it was not surveyed."""
        distributions, prior, chances = (
            np.full((*self.y.shape, len(N)), np.nan),
            self.prior(),
            self.cell_probabilities(),
        )
        for i, t, j in np.argwhere(~np.isnan(self.y)):
            available = prior[i, t] @ self._thinning(i, t)
            distribution = available @ stats.binom.pmf(N, N[:, None], chances[i, t, j])
            if self.case.protocol == "presence":
                distribution = distribution[0] * (N == 0) + (1 - distribution[0]) * (N == 1)
            distributions[i, t, j] = distribution
        return distributions
