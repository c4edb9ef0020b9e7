"""Draws of N before a step, given N after it, by rejection. This runs in NumPy.

N after the step is survivors plus gains. A proposal draws N before it, and the narrower of those
two parts. It is accepted in proportion to the chance that the wider part makes up the rest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.special import betaln, gammaln, xlog1py, xlogy

from jaxnmix.core import distributions
from jaxnmix.errors import InputError

Numbers = Float[np.ndarray, "..."]

# A message below this share of its peak may be rounding alone.
_NOISE = 1e-12
_PROPOSALS_AT_ONCE = 2**18
_MOST_ROUNDS = 2000


class _Survivors(NamedTuple):
    n: Numbers
    stay: float
    leave: float

    def at(self, index: np.ndarray) -> "_Survivors":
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
    mean: Numbers
    size: Numbers | None

    def at(self, index: np.ndarray) -> "_Gains":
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


class Step(NamedTuple):
    """One step from each of some values of N."""

    n: Numbers
    log_stay: float
    log_leave: float
    log_gains: Numbers
    size: Numbers | None
    # The log of what a tilt multiplied each N's total probability by.
    log_total: Numbers | float = 0.0

    @property
    def parts(self) -> tuple[_Survivors, _Gains]:
        survivors = _Survivors(self.n, min(np.exp(self.log_stay), 1.0), np.exp(self.log_leave))
        return survivors, _Gains(np.exp(self.log_gains), self.size)

    def tilted(self, tilt: float) -> "Step":
        """The step's distribution times exp(tilt · N after it). A good tilt makes draws quick."""
        if self.size is not None:
            tilt = min(tilt, np.logaddexp(0, np.log(0.95 * self.size) - self.log_gains.max()))
        each = np.logaddexp(self.log_stay + tilt, self.log_leave)
        log_gains = self.log_gains + tilt
        grown = np.exp(log_gains) - np.exp(self.log_gains)
        if self.size is not None:
            shrinkage = np.log1p(-grown / self.size)
            log_gains, grown = log_gains - shrinkage, -self.size * shrinkage
        stay, leave = self.log_stay + tilt - each, self.log_leave - each
        return Step(self.n, stay, leave, log_gains, self.size, each * (self.n - self.n[0]) + grown)


class Table(NamedTuple):
    """P(N, counts so far) at every whole number of a window, up to a constant."""

    n: Numbers
    log: Numbers

    @staticmethod
    def of(nodes: Numbers, message: Numbers, log_onward: Numbers) -> "Table":
        noise = max(_NOISE, 10 * float(np.finfo(message.dtype).eps))
        nodes, held = nodes.astype(float), message > noise * message.max()
        nodes, log = nodes[held], np.log(message[held].astype(float)) - log_onward[held]
        if len(nodes) == 1 or np.diff(nodes).min() == 1:
            return Table(nodes, log)
        n = np.arange(nodes[0], nodes[-1] + 1)
        return Table(n, CubicSpline(nodes, log)(n))

    def draw(self, rng: np.random.Generator, draws: int) -> Numbers:
        weights = np.exp(self.log - self.log.max())
        return rng.choice(self.n, draws, p=weights / weights.sum())

    def draw_given(self, rng: np.random.Generator, step: Step, after: Numbers) -> Numbers:
        parts: list[_Survivors | _Gains] = [*step.parts]
        narrow, wide = sorted(parts, key=lambda part: float(part.variance.mean()))
        peak = wide.log_mass(wide.mode)
        log = self.log + step.log_total + peak
        cumulative = np.concatenate([[0], np.cumsum(np.exp(log - log.max()))])
        low, high = (cumulative[end] for end in _sources(step, after))
        before, pending = np.empty_like(after), np.arange(len(after))
        for attempt in range(_MOST_ROUNDS):
            tries = max(min(8 * 2**attempt, _PROPOSALS_AT_ONCE // len(pending)), 1)
            which = np.repeat(pending, tries)
            index = np.searchsorted(cumulative, rng.uniform(low[which], high[which]), "right")
            index = np.clip(index - 1, 0, len(self.n) - 1)
            rest = after[which] - narrow.at(index).draw(rng)
            accepted = rng.exponential(size=len(which)) > peak[index] - wide.at(index).log_mass(
                rest
            )
            before[which[accepted]] = self.n[index[accepted]]
            pending = np.setdiff1d(pending, which[accepted])
            if not len(pending):
                return before
        raise InputError("N cannot be drawn: the counts are all but impossible at these values.")


def _sources(step: Step, after: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The stretch of the table that can lead to each N. It is short if the step is narrow."""
    survivors, gains = step.parts
    mean, variance = survivors.mean + gains.mean, survivors.variance + gains.variance
    tail = 1 / 3 + (0 if gains.size is None else gains.mean / gains.size)
    reach = np.sqrt(72 * variance) + np.where(variance > 0, 36 * tail, 0.5)
    highest = np.maximum.accumulate(mean + reach)
    lowest = np.minimum.accumulate((mean - reach)[::-1])[::-1]
    return np.searchsorted(highest, after), np.searchsorted(lowest, after, "right")
