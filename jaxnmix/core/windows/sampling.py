"""Whole-number paths of N, by forward filtering and backward sampling (Carter and Kohn 1994).

N at the last count is drawn from its filtered distribution α, each earlier one from
P(Nₜ | Nₜ₊₁, counts) ∝ αₜ(Nₜ) P(Nₜ₊₁ | Nₜ), and each later one from the dynamics. The draws are made
in NumPy. The mass functions are written out because those of `scipy.stats` take a probability
without its complement, and so lose the digits of a survival near 1 or of a huge size.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.interpolate import CubicSpline
from scipy.special import betaln, gammaln, xlog1py, xlogy

from jaxnmix.core import distributions
from jaxnmix.core.dynamics import Dynamics
from jaxnmix.core.parameters import NaturalValues, Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows.chains import ComponentChains
from jaxnmix.core.windows.forward import (
    Resolution,
    component_joint,
    component_posterior,
    scaled_forward,
)
from jaxnmix.core.windows.placement import place
from jaxnmix.errors import InputError

Numbers = Float[np.ndarray, "..."]
Indices = Int[np.ndarray, "..."]

# A filtered probability below this share of its peak may be rounding alone.
_NOISE = 1e-12
_PROPOSALS_AT_ONCE = 2**18
_MOST_ROUNDS = 2000
_IMPOSSIBLE = "N cannot be drawn: the counts are all but impossible at these values."


class _Filtered(NamedTuple):
    """Arrays whose first axes are (sites, components), or one chain's part of them."""

    chain: ComponentChains
    component_posterior: Any  # NaN where no saddlepoint was found
    tilt: Any
    # As in `ForwardPass`.
    n: Any
    filtered: Any
    log_next_normaliser: Any


class _Survivors(NamedTuple):
    """A binomial distribution for each n."""

    n: Numbers
    stay: float
    leave: float

    def at(self, index: Indices) -> "_Survivors":
        return self._replace(n=self.n[index])

    @property
    def mean(self) -> Numbers:
        return self.n * self.stay

    @property
    def variance(self) -> Numbers:
        return self.mean * self.leave

    @property
    def mode(self) -> Numbers:
        return np.minimum(np.floor((self.n + 1) * self.stay), self.n)

    def draw(self, rng: np.random.Generator) -> Numbers:
        return rng.binomial(self.n.astype(np.int64), self.stay).astype(float)

    def log_mass(self, count: Numbers) -> Numbers:
        k = np.clip(count, 0, self.n)
        ways = gammaln(self.n + 1) - gammaln(k + 1) - gammaln(self.n - k + 1)
        log = ways + xlogy(k, self.stay) + xlogy(self.n - k, self.leave)
        return np.where(k == count, log, -np.inf)


class _Gains(NamedTuple):
    """A negative binomial distribution for each mean, or a Poisson if there is no size."""

    mean: Numbers
    size: Numbers | None

    def at(self, index: Indices) -> "_Gains":
        return self._replace(mean=self.mean[index])

    @property
    def variance(self) -> Numbers:
        return self.mean if self.size is None else self.mean * (1 + self.mean / self.size)

    @property
    def mode(self) -> Numbers:
        return np.floor(self.mean * (1 if self.size is None else np.maximum(1 - 1 / self.size, 0)))

    def draw(self, rng: np.random.Generator) -> Numbers:
        return distributions.sample_count(rng, self.mean, self.size)

    def log_mass(self, count: Numbers) -> Numbers:
        k, size = np.maximum(count, 0), self.size
        if size is None:
            log = xlogy(k, self.mean) - self.mean - gammaln(k + 1)
        else:
            odds = self.mean / size
            log = xlogy(k, odds) - xlog1py(k + size, odds) - betaln(size, k + 1) - np.log(k + size)
        return np.where(count >= 0, log, -np.inf)


class _Step(NamedTuple):
    """The distribution of the next N, from each n."""

    n: Numbers
    log_stay: float
    log_leave: float
    log_gain_mean: Numbers
    size: Numbers | None
    # K(u; n) for the tilt u that has been applied, up to a constant.
    log_normaliser: Numbers | float = 0.0

    @staticmethod
    def of(chain: ComponentChains, time: int, n: Numbers) -> "_Step":
        rates = _select(chain.rates, time)
        # Lengths that are powers of two keep the compiled programs few.
        parents = np.resize(
            n if chain.dynamics.parents != "none" else 0.0, 2 ** len(n).bit_length()
        )
        log_mean = np.asarray(_log_gain_mean(chain.dynamics, rates, parents), float)[: len(n)]
        size = rates.get("gain_alpha")
        size = None if size is None else np.exp(np.clip(size.log, -100, 100))
        stay, leave = (float(part.log[time]) for part in chain.survival)
        return _Step(n, stay, leave, np.where(chain.has_gains[time], log_mean, -np.inf), size)

    @property
    def parts(self) -> tuple[_Survivors, _Gains]:
        survivors = _Survivors(self.n, min(np.exp(self.log_stay), 1.0), np.exp(self.log_leave))
        return survivors, _Gains(np.exp(self.log_gain_mean), self.size)

    def tilted(self, tilt: float) -> "_Step":
        """P(n' | n) exp(un' - K(u; n)), with u kept below a negative binomial's pole.

        Any tilt gives the same backward draws, and the saddlepoint's makes rejections few.
        """
        if self.size is not None:
            tilt = min(tilt, np.logaddexp(0, np.log(0.95 * self.size) - self.log_gain_mean.max()))
        survival_cgf = np.logaddexp(self.log_stay + tilt, self.log_leave)
        log_mean = self.log_gain_mean + tilt
        gain_cgf = np.exp(log_mean) - np.exp(self.log_gain_mean)
        if self.size is not None:
            log_divisor = np.log1p(-gain_cgf / self.size)
            log_mean, gain_cgf = log_mean - log_divisor, -self.size * log_divisor
        stay, leave = self.log_stay + tilt - survival_cgf, self.log_leave - survival_cgf
        cgf = survival_cgf * (self.n - self.n[0]) + gain_cgf
        return _Step(self.n, stay, leave, log_mean, self.size, cgf)

    def possible_origins(self, after: Numbers) -> tuple[Indices, Indices]:
        """The slice of n that can lead to each of `after`, by Bernstein's bounds at exp(-36)."""
        survivors, gains = self.parts
        mean, variance = survivors.mean + gains.mean, survivors.variance + gains.variance
        tail_scale = 1 / 3 + (0 if gains.size is None else gains.mean / gains.size)
        bound = np.sqrt(72 * variance) + np.where(variance > 0, 36 * tail_scale, 0.5)
        highest = np.maximum.accumulate(mean + bound)
        lowest = np.minimum.accumulate((mean - bound)[::-1])[::-1]
        return np.searchsorted(highest, after), np.searchsorted(lowest, after, "right")


def forward_filter(
    structure: Structure, values: Values, survey: Survey, resolution: Resolution, steps: int | None
) -> _Filtered:
    chain = ComponentChains.of(structure, values, survey.followed_to_the_end(), steps)
    placement = place(chain)
    result = scaled_forward(chain, placement, resolution)
    share = component_posterior(component_joint(structure, values, chain, result))
    known = jnp.where(placement.converged | (chain.last_count_time < 0), share.ravel(), jnp.nan)
    filtered = _Filtered(
        chain, known, placement.tilt, result.window.n, result.filtered, result.log_next_normaliser
    )
    return jax.tree.map(
        lambda part: part.reshape(*share.shape, *part.shape[1:]).swapaxes(0, 1), filtered
    )


def sample_backward(
    rng: np.random.Generator, filtered: _Filtered, draws: int
) -> Float[np.ndarray, "draws sites periods"]:
    """Each path's mixture component from its posterior, and then N given that component."""
    if not np.isfinite(filtered.component_posterior).all():
        raise InputError(_IMPOSSIBLE)
    sites, _, periods = filtered.chain.period_times.shape
    paths = np.empty((draws, sites, periods))
    for site, share in enumerate(filtered.component_posterior.astype(float)):
        components = rng.choice(len(share), draws, p=share / share.sum())
        for component in np.unique(components):
            own, chosen = _select(filtered, (site, component)), components == component
            path = _sample_chain(rng, own, int(chosen.sum()))
            paths[chosen, site] = path[:, own.chain.period_times]
    return paths


def _sample_chain(
    rng: np.random.Generator, filtered: _Filtered, draws: int
) -> Float[np.ndarray, "draws times"]:
    chain, last = filtered.chain, int(filtered.chain.last_count_time)
    path = np.empty((draws, len(filtered.n)))
    if last < 0:
        size = None if chain.alpha is None else np.exp(chain.alpha.log)
        path[:, 0] = distributions.sample_count(rng, np.full(draws, np.exp(chain.lam.log)), size)
    else:
        n, log_filtered = _interpolate(filtered, last)
        weights = np.exp(log_filtered - log_filtered.max())
        path[:, last] = rng.choice(n, draws, p=weights / weights.sum())
    for time in reversed(range(last)):
        n, log_filtered = _interpolate(filtered, time)
        step = _Step.of(chain, time, n).tilted(float(filtered.tilt[time + 1]))
        path[:, time] = _sample_previous(rng, log_filtered, step, path[:, time + 1])
    for time in range(max(last, 0), len(filtered.n) - 1):
        step = _Step.of(chain, time, path[:, time])
        path[:, time + 1] = sum(part.draw(rng) for part in step.parts)
    return path


def _interpolate(filtered: _Filtered, time: int) -> tuple[Numbers, Numbers]:
    """Every whole number of a window, and log α there up to a constant, by a cubic spline."""
    mass = filtered.filtered[time]
    support = mass > max(_NOISE, 10 * float(np.finfo(mass.dtype).eps)) * mass.max()
    nodes = filtered.n[time].astype(float)[support]
    log = np.log(mass[support].astype(float)) - filtered.log_next_normaliser[time][support]
    if len(nodes) == 1 or np.diff(nodes).min() == 1:
        return nodes, log
    n = np.arange(nodes[0], nodes[-1] + 1)
    return n, CubicSpline(nodes, log)(n)


def _sample_previous(
    rng: np.random.Generator, log_filtered: Numbers, step: _Step, after: Numbers
) -> Numbers:
    """For each n' in `after`, a draw from α(n) P(n' | n), by rejection sampling.

    n' is survivors plus gains. Let f(· | n) be the mass function of the more variable of the two.
    A proposal draws n in proportion to α(n) exp(K(u; n)) max f, and then x from the other of the
    two. It is accepted with probability f(n' - x | n)/max f.
    """
    parts: list[_Survivors | _Gains] = [*step.parts]
    narrow, wide = sorted(parts, key=lambda part: float(part.variance.mean()))
    log_envelope = wide.log_mass(wide.mode)
    log_proposal = log_filtered + step.log_normaliser + log_envelope
    cumulative = np.concatenate([[0], np.cumsum(np.exp(log_proposal - log_proposal.max()))])
    low, high = (cumulative[end] for end in step.possible_origins(after))
    before, pending = np.empty_like(after), np.arange(len(after))
    for attempt in range(_MOST_ROUNDS):
        tries = max(min(8 * 2**attempt, _PROPOSALS_AT_ONCE // len(pending)), 1)
        which = np.repeat(pending, tries)
        index = np.searchsorted(cumulative, rng.uniform(low[which], high[which]), "right")
        index = np.clip(index - 1, 0, len(step.n) - 1)
        log_mass = wide.at(index).log_mass(after[which] - narrow.at(index).draw(rng))
        accepted = rng.exponential(size=len(which)) > log_envelope[index] - log_mass
        before[which[accepted]] = step.n[index[accepted]]
        pending = np.setdiff1d(pending, which[accepted])
        if not len(pending):
            return before
    raise InputError(_IMPOSSIBLE)


@functools.partial(jax.jit, static_argnums=0)
def _log_gain_mean(
    dynamics: Dynamics, rates: NaturalValues, parents: Float[Array, " n"]
) -> Float[Array, " n"]:
    return jnp.broadcast_to(dynamics.gain_mean(rates, parents).log, parents.shape)


def _select(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda part: part[index], tree)
