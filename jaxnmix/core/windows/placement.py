"""Where each window goes, from the saddlepoint of the chain's likelihood (Daniels 1954).

Let K(u; n) = log E(exp(uN') | N = n) be a step's cumulant generating function. The saddlepoint is
the stationary point, in the means n and the tilts u, of Σₜ [K(uₜ; nₜ₋₁) - uₜ nₜ + log eₜ(nₜ)].
Tilting the step into time t by exp(uₜ N) makes nₜ its mean, so that even counts which the
parameters make very unlikely become typical. N₀ counts as a step with no survivors and gains of
mean λ. Nothing here carries a derivative, since the likelihood does not depend on the placement.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxnmix.core.logscale import LOG_ZERO
from jaxnmix.core.windows.chains import ByChain, ByNode, ByStep, ByTime, Chain

_UNDAMPED_ITERATIONS = 40
_MOST_ITERATIONS = 300
# In standard deviations. The windows have room for a far larger error.
_TOLERANCE = 0.05
# Detection is taken to fall this far short of 1, on the log scale, so that N has room to move.
_LEAST_LOG_UNDETECTED = -30.0
# The taper's standard deviation and the window's end, in units of the distance to a tail bound.
_TAPER = 1 / 15
_END = 1.4


class Marginal(NamedTuple):
    """The approximate location and scale of a count at each time."""

    minimum: ByTime
    excess: ByTime  # the mean, less the minimum
    variance: ByTime
    tail_scale: ByTime  # the distance over which the far upper tail falls by a factor e

    def tail_bounds(self, depth: float) -> tuple[ByTime, ByTime]:
        """The distances below and above the mean beyond which about exp(-depth) of it lies.

        By Bernstein's inequality, each is √(2 depth · variance) + depth · scale.
        """
        normal = (2 * depth * self.variance) ** 0.5
        return normal + depth / 4, normal + depth * self.tail_scale

    def width(self, depth: float) -> ByTime:
        below, above = self.tail_bounds(depth)
        return self.excess.clip(max=_END * below) + _END * above


class Window(NamedTuple):
    """Nodes and weights of the trapezoidal rule, Σₙ f(n) ≈ h Σⱼ f(a + jh) for a stride h.

    For smooth f its error falls exponentially in 1/h (Trefethen and Weideman 2014). The nodes are
    held as offsets from a centre, so that no digits are lost.
    """

    centre: ByTime
    stride: ByTime
    offsets: ByNode
    log_weight: ByNode  # of the stride times the taper

    @property
    def n(self) -> ByNode:
        return self.centre[..., None] + self.offsets

    @staticmethod
    def around(marginal: Marginal, nodes: int, depth: float, staggered: bool) -> "Window":
        """Weights taper off as a normal CDF, since a sharp edge would need every frequency."""
        below, above = marginal.tail_bounds(depth)
        excess = jnp.round(marginal.excess)
        stride = jnp.ceil(marginal.width(depth) / nodes)
        first = -jnp.minimum(excess, jnp.floor(_END * below))
        first += (staggered * jnp.floor(stride / 2) - (excess + first)) % stride
        offsets = first[..., None] + stride[..., None] * jnp.arange(nodes, dtype=excess.dtype)
        # The bounds are least accurate for small counts, which have nodes to spare.
        above = jnp.clip(offsets[..., -1] / _END, above, jnp.where(stride == 1, 2 * above, above))
        distance = jnp.maximum(offsets / above[..., None], -offsets / below[..., None])
        taper = lax.erfc(jnp.minimum((distance - 1) / (_TAPER * math.sqrt(2)), 8.0)) / 2
        log_weight = jnp.where(distance < 1.1 * _END, jnp.log(stride[..., None] * taper), LOG_ZERO)
        return Window(marginal.minimum + excess, stride, offsets, log_weight)


class Placement(NamedTuple):
    tilt: ByTime
    abundance: Marginal  # Nₜ, given all of the counts
    predicted: Marginal  # Nₜ after the tilted step from the previous window
    gains: Marginal  # in that step
    converged: Bool[Array, " chains"]


class _Saddlepoint(NamedTuple):
    excess: ByTime  # n, less the largest count
    tilt: ByTime
    variance: ByTime  # of Nₜ given all of the counts
    # The tilted step into each time: the slope of its mean in the previous N, and its two parts.
    slope: ByTime
    survivor_variance: ByTime
    gain_mean: ByTime
    gain_variance: ByTime
    # The precision that the counts from time t on give to Nₜ.
    information: ByTime
    converged: Bool[Array, " chains"]


class _StepDerivatives(NamedTuple):
    """Partial derivatives of K(u; n), and the survivors' part of `uu` and the gains' of `u`."""

    u: ByTime
    uu: ByTime
    un: ByTime
    n: ByTime
    nn: ByTime
    survivor_variance: ByTime
    gain_mean: ByTime


def place(chain: Chain) -> Placement:
    """The tilts, and the marginals of the normal approximation at the saddlepoint.

    Each is given the upper tail of a negative binomial, since its own would be too light.
    """

    def previous(part: ByTime) -> ByTime:
        return jnp.pad(part[:, :-1], ((0, 0), (1, 0)))

    chain = lax.stop_gradient(chain)
    saddle = _find_saddlepoint(chain)
    mean, zeros = chain.largest_count + saddle.excess, jnp.zeros_like(saddle.excess)
    other_variance = saddle.slope**2 * previous(saddle.variance) + saddle.survivor_variance
    tail = _tail_scale(saddle.excess, saddle.variance)
    gains = Marginal(zeros, saddle.gain_mean, saddle.gain_variance, zeros + 1 / 3)
    if chain.gain_size is not None:
        # The counts can confine the gains far more than their own distribution does.
        information = saddle.information / (1 + saddle.information * other_variance)
        variance = gains.variance / (1 + gains.variance * information)
        gains = gains._replace(variance=variance, tail_scale=_tail_scale(gains.excess, variance))
    if chain.steps and (chain.alpha is not None or chain.gain_size is not None):
        shrinkage = 1 / (1 + (saddle.survivor_variance + saddle.gain_variance) * saddle.information)
        gain_tail = gains.tail_scale / (1 + gains.variance * saddle.information)
        own_tail = jnp.maximum(tail, gain_tail.at[:, 0].set(0))
        tail = _propagate_tail_scale(own_tail, jnp.abs(saddle.slope) * shrinkage)
    # An empty site passes on no tail, however many young a parent would have had.
    slope = jnp.where(previous(saddle.variance) > 1e-15, jnp.abs(saddle.slope), 0)
    predicted_tail = jnp.maximum(slope * previous(tail), gains.tail_scale)
    return Placement(
        saddle.tilt,
        Marginal(chain.largest_count, saddle.excess, saddle.variance, tail),
        Marginal(zeros, mean, other_variance + gains.variance, predicted_tail),
        gains,
        saddle.converged,
    )


def _tail_scale(mean: ByTime, variance: ByTime) -> ByTime:
    """variance/mean - ⅔ for a negative binomial, and no less than a Poisson's ⅓."""
    # The search stops early on means near 0, so they need not agree with their variances.
    return jnp.maximum(variance / jnp.maximum(mean, 0.05) - 2 / 3, 1 / 3)


def _propagate_tail_scale(own: ByTime, slope: ByTime) -> ByTime:
    """sₜ = max(ownₜ, slopeₜ sₜ₋₁), since a heavy tail outlasts its share of the variance."""

    def step(before: ByChain, now: tuple[ByChain, ByChain]) -> tuple[ByChain, ByChain]:
        scale = jnp.maximum(now[0], now[1] * before)
        return scale, scale

    return lax.scan(step, own[:, 0], (own.T, slope.T))[1].T


def _find_saddlepoint(chain: Chain) -> _Saddlepoint:
    """By a damped Newton's method, from no tilt and a steady population that fits the counts."""
    floor = float(jnp.finfo(chain.counts.dtype).eps) ** 2

    def iterate(state: tuple) -> tuple:
        iteration, _, excess, tilt = state
        saddle, dn, du = _newton_step(chain, excess, tilt)
        # Full steps can cycle for ever, so the few chains that get this far take shorter ones.
        damping = jnp.where(iteration < _UNDAMPED_ITERATIONS, 1.0, 0.3)
        # Both updates are Newton's when small, and are exact for an exponential when large.
        lowered = excess * jnp.exp(damping * jnp.clip(dn / excess, -3.0, 0.0))
        new_excess = jnp.maximum(jnp.where(dn > 0, excess + damping * dn, lowered), floor)
        new_tilt = saddle.tilt + damping * jnp.sign(du) * jnp.log1p(jnp.abs(du))
        done = saddle.converged[:, None]
        excess, tilt = jnp.where(done, excess, new_excess), jnp.where(done, tilt, new_tilt)
        return iteration + 1, saddle, excess, tilt

    def unfinished(state: tuple) -> Bool[Array, ""]:
        iteration, saddle, excess, _ = state
        active = ~saddle.converged & jnp.isfinite(excess).all(1)
        return (iteration == 0) | ((iteration < _MOST_ITERATIONS) & active.any())

    undetected = jnp.exp(jnp.maximum(chain.undetected.log, _LEAST_LOG_UNDETECTED))
    prior_mean = jnp.maximum(chain.lam.value, 1.0)
    steady = (chain.largest_count.sum(1) + 1) / ((1 - undetected).sum(1) + 1 / prior_mean)
    excess = undetected * steady[:, None]
    blank = _Saddlepoint(*[excess] * 8, jnp.zeros(len(excess), bool))  # type: ignore[call-arg]
    saddle = lax.while_loop(unfinished, iterate, (0, blank, excess, jnp.zeros_like(excess)))[1]
    tilt = saddle.tilt
    if not chain.dynamics.linear:
        # Among a few animals, a tilt towards 0 can hide a second mode, so it is weakened.
        inherited = saddle.slope**2 * _prepend(0.0, saddle.variance[:, :-1])
        slack = jnp.log1p(4 / (inherited + saddle.survivor_variance + saddle.gain_mean + 0.05))
        tilt = jnp.where(tilt < 0, jnp.minimum(tilt + slack, 0), tilt)
    return saddle._replace(tilt=jnp.where(chain.is_forecast, 0.0, tilt))


def _newton_step(chain: Chain, excess: ByTime, tilt: ByTime) -> tuple[_Saddlepoint, ByTime, ByTime]:
    """The moments at this point, and Newton's steps in n and in u for the saddlepoint equations

        nₜ = Kᵤ(uₜ; nₜ₋₁)   and   uₜ = Kₙ(uₜ₊₁; nₜ) + (log eₜ)'(nₜ),

    where (log e)'(n) ≈ log q + Σⱼ log n/(n - yⱼ). Linearised, they are a Gaussian state-space
    model. So they are solved by Kalman smoothing, with a backward information filter and then a
    forward pass. A general tridiagonal solver would not give the variances.
    """
    n = chain.largest_count + excess
    tilt, step = _step_derivatives(chain, n, tilt)
    unseen = (chain.largest_count[..., None] - chain.counts) + excess[..., None]
    odds = chain.counts / unseen
    score = jnp.maximum(chain.undetected.log, _LEAST_LOG_UNDETECTED) + jnp.log1p(odds).sum(-1)

    def following(part: ByTime) -> ByTime:
        return jnp.pad(part[:, 1:], ((0, 0), (0, 1)))

    def backward(later: tuple[ByChain, ByChain], now: tuple[ByChain, ...]) -> tuple:
        score, precision, nn, residual, uu, un = now
        score, precision = score + later[0], precision + later[1]
        # Nonlinear gains can make the precision negative, which would reverse the step.
        precision = jnp.maximum(precision - nn, precision / 4)
        shrinkage = 1 / (1 + uu * precision)
        message = un * (score - precision * residual) * shrinkage, un**2 * precision * shrinkage
        return message, (score, precision, shrinkage)

    def forward(earlier: tuple[ByChain, ByChain], now: tuple[ByChain, ...]) -> tuple:
        score, precision, shrinkage, residual, uu, un = now
        residual = residual + un * earlier[0]
        dn = (residual + uu * score) * shrinkage
        variance = (uu + un**2 * shrinkage * earlier[1]) * shrinkage
        return (dn, variance), (dn, variance, (score - precision * residual) * shrinkage)

    zeros = (jnp.zeros_like(n[:, 0]),) * 2
    local = (score + following(step.n) - tilt).T, (odds.sum(-1) / n).T, following(step.nn).T
    transition = (step.u - n).T, step.uu.T, step.un.T
    filtered: tuple[Array, ...] = lax.scan(backward, zeros, local + transition, reverse=True)[1]
    smoothed: tuple[Array, ...] = lax.scan(forward, zeros, filtered + transition)[1]
    dn, variance, du = (part.T for part in smoothed)
    squared_length = jnp.maximum(dn**2 / (variance + 1), du**2 * (step.uu + variance + 0.01))
    saddle = _Saddlepoint(
        excess,
        tilt,
        variance,
        step.un,
        step.survivor_variance,
        step.gain_mean,
        step.gain_mean * (1 + _dispersion(chain) * step.gain_mean),
        filtered[1].T,
        (squared_length < _TOLERANCE**2).all(1),
    )
    return saddle, dn, du


def _step_derivatives(chain: Chain, n: ByTime, tilt: ByTime) -> tuple[ByTime, _StepDerivatives]:
    """The tilt, lowered where the gains alone would far exceed N, and the derivatives there of

        K(u; n) = n log(1 - ω + ω eᵘ) - k log(1 - g(n) (eᵘ - 1)/k).

    The gains have size k. If they are Poisson, the last term is its limit, g(n) (eᵘ - 1).
    """
    parents, ones = _prepend(1.0, n[:, :-1]), jnp.ones_like(n)
    (log_mean, log_slope), (_, log_curvature) = jax.jvp(
        lambda at: jax.jvp(lambda x: _log_gain_mean(chain, x), (at,), (ones,)), (parents,), (ones,)
    )
    dispersion, mean = _dispersion(chain), jnp.exp(log_mean)
    # A negative binomial's K has a pole in the tilt, which this also keeps away from.
    most = 2 * n + 1
    tilt = jnp.minimum(
        tilt, jnp.log(most) - log_mean + jnp.log1p(dispersion * mean) - jnp.log1p(dispersion * most)
    )
    poisson_cgf = jnp.exp(log_mean + tilt) - mean
    negbin_factor = 1 / jnp.maximum(
        1 - dispersion * poisson_cgf, (1 + dispersion * mean) / (1 + dispersion * most)
    )
    gains = jnp.exp(log_mean + tilt) * negbin_factor
    log_stay = _prepend(-jnp.inf, chain.survival.yes.log) + tilt
    log_leave = _prepend(0.0, chain.survival.no.log)
    survival_cgf = jnp.logaddexp(log_stay, log_leave)
    stay, leave = jnp.exp(log_stay - survival_cgf), jnp.exp(log_leave - survival_cgf)
    by_log_mean = poisson_cgf * negbin_factor  # ∂K/∂ log g
    return tilt, _StepDerivatives(
        u=parents * stay + gains,
        uu=parents * stay * leave + gains * (1 + dispersion * gains),
        un=stay + gains * negbin_factor * log_slope,
        n=survival_cgf + by_log_mean * log_slope,
        nn=by_log_mean * (log_curvature + negbin_factor * log_slope**2),
        survivor_variance=parents * stay * leave,
        gain_mean=gains,
    )


def _log_gain_mean(chain: Chain, parents: ByTime) -> ByTime:
    """log g(n) for real n, with g interpolated linearly between 0 and 1 parents."""
    if chain.dynamics.parents == "none":
        return _prepend(chain.lam.log, chain.gain_mean(parents[:, 1:, None]).log[..., 0])
    n = parents[:, 1:]
    none, some = jnp.unstack(
        chain.gain_mean(jnp.stack([0 * n, jnp.where(n < 1, 1, n)], -1)).log, axis=-1
    )
    peak = lax.stop_gradient(jnp.maximum(none, some))
    between = peak + jnp.log(jnp.exp(none - peak) * (1 - n) + jnp.exp(some - peak) * n)
    return _prepend(chain.lam.log, jnp.where(n < 1, between, some))


def _dispersion(chain: Chain) -> ByTime:
    """1/k, which is 0 for a Poisson count."""
    first = 0.0 if chain.alpha is None else 1 / chain.alpha.value
    size = chain.gain_size
    zeros = jnp.zeros(chain.has_gains.shape, chain.counts.dtype)
    return _prepend(first, zeros if size is None else 1 / size.value)


def _prepend(first: ByChain | float, rest: ByStep) -> ByTime:
    return jnp.concatenate(
        [jnp.broadcast_to(first, len(rest))[:, None].astype(rest.dtype), rest], 1
    )
