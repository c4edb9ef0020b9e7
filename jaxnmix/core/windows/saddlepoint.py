"""The saddlepoint of the chain's likelihood (Daniels 1954).

Let K(u; n) = log E(exp(uN') | N = n) be a step's cumulant generating function. The saddlepoint is
the stationary point, in the means n and the tilts u, of Σₜ [K(uₜ; nₜ₋₁) - uₜ nₜ + log eₜ(nₜ)].
Tilting the step into time t by exp(uₜ N) makes nₜ its mean, so that even counts which the
parameters make very unlikely become typical. N₀ counts as a step with no survivors and gains of
mean λ. Nothing here carries a derivative, since the likelihood does not depend on the placement.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxnmix.core.logscale import LogScaled
from jaxnmix.core.windows.chains import ByChain, ByStep, ByTime, ComponentChains

_UNDAMPED_ITERATIONS = 40
_MOST_ITERATIONS = 300
_BISECTIONS = 28
# In standard deviations. The windows have room for a far larger error.
_TOLERANCE = 0.05
# Detection is taken to fall this far short of 1, on the log scale, so that N has room to move.
_LEAST_LOG_UNDETECTED = -30.0


class Saddlepoint(NamedTuple):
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


def find_saddlepoint(chain: ComponentChains) -> Saddlepoint:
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
    blank = Saddlepoint(*[excess] * 8, jnp.zeros(len(excess), bool))  # type: ignore[call-arg]
    saddle = lax.while_loop(unfinished, iterate, (0, blank, excess, jnp.zeros_like(excess)))[1]
    tilt = saddle.tilt
    if not chain.dynamics.linear:
        # Among a few animals, a tilt towards 0 can hide a second mode, so it is weakened.
        inherited = saddle.slope**2 * _prepend(0.0, saddle.variance[:, :-1])
        slack = jnp.log1p(4 / (inherited + saddle.survivor_variance + saddle.gain_mean + 0.05))
        tilt = jnp.where(tilt < 0, jnp.minimum(tilt + slack, 0), tilt)
    return saddle._replace(tilt=jnp.where(chain.is_forecast, 0.0, tilt))


def _newton_step(
    chain: ComponentChains, excess: ByTime, tilt: ByTime
) -> tuple[Saddlepoint, ByTime, ByTime]:
    """The moments at this point, and Newton's steps in n and in u for the saddlepoint equations

        nₜ = Kᵤ(uₜ; nₜ₋₁)   and   uₜ = Kₙ(uₜ₊₁; nₜ) + (log eₜ)'(nₜ),

    where (log e)'(n) ≈ log q + Σⱼ log n/(n - yⱼ). Linearised, they are a Gaussian state-space
    model. So they are solved by Kalman smoothing, with a backward information filter and then a
    forward pass. A general tridiagonal solver would not give the variances.
    """
    n = chain.largest_count + excess
    tilt, step = _step_derivatives(chain, n, tilt)
    if chain.availability is None:
        unseen = (chain.largest_count[..., None] - chain.counts) + excess[..., None]
        score, precision = _emission_derivatives(chain.counts, chain.undetected, unseen, n)
    else:
        found = available_given(chain, excess)
        score = found.cgf.sum(-1)
        precision = (found.share**2 * found.precision * found.shrinkage).sum(-1)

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
    local = (score + following(step.n) - tilt).T, precision.T, following(step.nn).T
    transition = (step.u - n).T, step.uu.T, step.un.T
    filtered: tuple[Array, ...] = lax.scan(backward, zeros, local + transition, reverse=True)[1]
    smoothed: tuple[Array, ...] = lax.scan(forward, zeros, filtered + transition)[1]
    dn, variance, du = (part.T for part in smoothed)
    squared_length = jnp.maximum(dn**2 / (variance + 1), du**2 * (step.uu + variance + 0.01))
    saddle = Saddlepoint(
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


def _emission_derivatives(
    counts: Array, undetected: LogScaled, unseen: Array, n: Array
) -> tuple[Array, Array]:
    """The slope of log e at n, and its curvature with the sign reversed. `unseen` is n - counts."""
    odds = counts / unseen
    log_undetected = jnp.maximum(undetected.log, _LEAST_LOG_UNDETECTED)
    return log_undetected + jnp.log1p(odds).sum(-1), odds.sum(-1) / n


class AvailableGivenN(NamedTuple):
    """Each survey's saddlepoint in A ~ Binomial(N, φ), shaped (chains, times, surveys)."""

    excess: Array  # A, less the survey's largest count
    tilt: Array
    # Under that tilt: one animal's K(u), its chance of being available, and the variance of A.
    cgf: Array
    share: Array
    variance: Array
    # The precision that the counts give to A.
    precision: Array

    @property
    def shrinkage(self) -> Array:
        return 1 / (1 + self.variance * self.precision)


def available_given(chain: ComponentChains, excess: ByTime) -> AvailableGivenN:
    """Solves logit(A/N) = logit φ + (log e)'(A), by bisection on the logit of A in its range."""
    assert chain.availability is not None
    counts, undetected, phi, _ = chain.availability
    least = counts.max(-1)
    room = (chain.largest_count[..., None] - least) + excess[..., None]
    logit = jnp.clip(phi.yes.log - phi.no.log, _LEAST_LOG_UNDETECTED, -_LEAST_LOG_UNDETECTED)

    def at(z: Array) -> tuple[Array, Array, Array, Array]:
        own = jnp.maximum(room * lax.logistic(z), jnp.finfo(z.dtype).tiny ** 0.5)
        unseen = (least[..., None] - counts) + own[..., None]
        tilt, precision = _emission_derivatives(counts, undetected, unseen, least + own)
        return own, tilt, precision, jnp.log1p(least / own) + z - logit - tilt

    def halve(step: int, z: Array) -> Array:
        return z - jnp.sign(at(z)[3]) * jnp.asarray(32 * 0.5**step, z.dtype)

    own, tilt, precision, _ = at(lax.fori_loop(0, _BISECTIONS, halve, 0 * room))
    cgf = jnp.logaddexp(phi.yes.log + tilt, phi.no.log)
    share = jnp.exp(phi.yes.log + tilt - cgf)
    variance = (least + room) * share * jnp.exp(phi.no.log - cgf)
    return AvailableGivenN(own, tilt, cgf, share, variance, precision)


def _step_derivatives(
    chain: ComponentChains, n: ByTime, tilt: ByTime
) -> tuple[ByTime, _StepDerivatives]:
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


def _log_gain_mean(chain: ComponentChains, parents: ByTime) -> ByTime:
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


def _dispersion(chain: ComponentChains) -> ByTime:
    """1/k, which is 0 for a Poisson count."""
    first = 0.0 if chain.alpha is None else 1 / chain.alpha.value
    size = chain.gain_size
    zeros = jnp.zeros(chain.has_gains.shape, chain.counts.dtype)
    return _prepend(first, zeros if size is None else 1 / size.value)


def _prepend(first: ByChain | float, rest: ByStep) -> ByTime:
    return jnp.concatenate(
        [jnp.broadcast_to(first, len(rest))[:, None].astype(rest.dtype), rest], 1
    )
