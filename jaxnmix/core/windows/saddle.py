"""Where each chain's posterior lies, from the saddle point of its likelihood.

Let K(u; n) be the cumulant function of N after a step from n, and e(n) a slot's log evidence. The
saddle point is stationary for Σ [K(uₜ; nₜ₋₁) - uₜ nₜ + eₜ(nₜ)]. Tilting step t by exp(uₜ N) makes
nₜ its mean, so that even counts which the parameters make very unlikely become typical. Newton's
equations are tridiagonal, and are solved as a Kalman smoother is, which also gives the variances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core.windows.timeline import Timeline

Slots = Float[Array, "chains slots"]

_FULL_STEPS = 40
_MOST_ITERATIONS = 300
# In standard deviations. The windows have room for a far larger miss.
_TOLERANCE = 0.05
# Detection is taken to fall this far short of 1, on the log scale, so that N has room to move.
_LEAST_LOG_MISSED = -30.0


class Saddle(NamedTuple):
    """At slot 0, the step is the mixture: nobody survives, and the gains have mean λ."""

    excess: Slots  # the mean of N, less the largest count
    tilt: Slots
    variance: Slots
    # The tilted step into each slot: the slope of its mean in N, and its two parts.
    slope: Slots
    survivor_variance: Slots
    gain_mean: Slots
    gain_variance: Slots
    # The precision that the counts from this slot on give to its N.
    information: Slots
    found: Bool[Array, " chains"]


class _Step(NamedTuple):
    """Derivatives of K(u; n)."""

    u: Slots
    uu: Slots
    un: Slots
    n: Slots
    nn: Slots
    survivor_variance: Slots
    gain_mean: Slots


def _after(first: Float[Array, " chains"] | float, rest: Array) -> Slots:
    return jnp.concatenate(
        [jnp.broadcast_to(first, len(rest))[:, None].astype(rest.dtype), rest], 1
    )


def _log_gains(line: Timeline, parents: Slots) -> Slots:
    """Between 0 and 1 parents, the mean of the gains is a mix of its two ends."""
    if line.dynamics.parents == "none":
        return _after(line.lam.log, line.gains(parents[:, 1:, None]).log[..., 0])
    n = parents[:, 1:]
    none, some = jnp.unstack(
        line.gains(jnp.stack([0 * n, jnp.where(n < 1, 1, n)], -1)).log, axis=-1
    )
    peak = lax.stop_gradient(jnp.maximum(none, some))
    mixed = peak + jnp.log(jnp.exp(none - peak) * (1 - n) + jnp.exp(some - peak) * n)
    return _after(line.lam.log, jnp.where(n < 1, mixed, some))


def _inverse_sizes(line: Timeline) -> Slots:
    first = 0.0 if line.alpha is None else 1 / line.alpha.value
    size = line.gain_size
    zeros = jnp.zeros(line.recruits.shape, line.counts.dtype)
    return _after(first, zeros if size is None else 1 / size.value)


def _tilted_step(line: Timeline, n: Slots, tilt: Slots) -> tuple[Slots, _Step]:
    """Also the tilt, lowered where the gains alone would far exceed N."""
    parents, ones = _after(1.0, n[:, :-1]), jnp.ones_like(n)
    (log_mean, first), (_, second) = jax.jvp(
        lambda at: jax.jvp(lambda x: _log_gains(line, x), (at,), (ones,)), (parents,), (ones,)
    )
    spread, mean = _inverse_sizes(line), jnp.exp(log_mean)
    # A negative binomial's mean has a pole in the tilt, which this also keeps away from.
    most = 2 * n + 1
    tilt = jnp.minimum(
        tilt, jnp.log(most) - log_mean + jnp.log1p(spread * mean) - jnp.log1p(spread * most)
    )
    change = jnp.exp(log_mean + tilt) - mean
    boost = 1 / jnp.maximum(1 - spread * change, (1 + spread * mean) / (1 + spread * most))
    gains = jnp.exp(log_mean + tilt) * boost
    stay, leave = _after(-jnp.inf, line.survival.yes.log) + tilt, _after(0.0, line.survival.no.log)
    log_total = jnp.logaddexp(stay, leave)
    stays, leaves = jnp.exp(stay - log_total), jnp.exp(leave - log_total)
    pull = change * boost
    return tilt, _Step(
        u=parents * stays + gains,
        uu=parents * stays * leaves + gains * (1 + spread * gains),
        un=stays + gains * boost * first,
        n=log_total + pull * first,
        nn=pull * (second + boost * first**2),
        survivor_variance=parents * stays * leaves,
        gain_mean=gains,
    )


def _newton(line: Timeline, excess: Slots, tilt: Slots) -> tuple[Saddle, Slots, Slots]:
    """The saddle as it looks from here, and the changes to the means and to the tilts."""
    n = line.least + excess
    tilt, step = _tilted_step(line, n, tilt)
    unseen = (line.least[..., None] - line.counts) + excess[..., None]
    odds = line.counts / unseen
    slope = jnp.maximum(line.missed.log, _LEAST_LOG_MISSED) + jnp.log1p(odds).sum(-1)

    def following(part: Slots) -> Slots:
        return jnp.pad(part[:, 1:], ((0, 0), (0, 1)))

    def backward(ahead: tuple[Array, Array], now: tuple[Array, ...]) -> tuple:
        pull, precision, bend, miss, uu, un = now
        pull, precision = pull + ahead[0], precision + ahead[1]
        # Nonlinear gains may bend the wrong way, which must not turn the step uphill.
        precision = jnp.maximum(precision - bend, precision / 4)
        shrink = 1 / (1 + uu * precision)
        behind = un * (pull - precision * miss) * shrink, un**2 * precision * shrink
        return behind, (pull, precision, shrink)

    def forward(behind: tuple[Array, Array], now: tuple[Array, ...]) -> tuple:
        pull, precision, shrink, miss, uu, un = now
        miss = miss + un * behind[0]
        move, variance = (miss + uu * pull) * shrink, (uu + un**2 * shrink * behind[1]) * shrink
        return (move, variance), (move, variance, (pull - precision * miss) * shrink)

    zeros = (jnp.zeros_like(n[:, 0]),) * 2
    own = (slope + following(step.n) - tilt).T, (odds.sum(-1) / n).T, following(step.nn).T
    shared = (step.u - n).T, step.uu.T, step.un.T
    pulled: tuple[Array, ...] = lax.scan(backward, zeros, own + shared, reverse=True)[1]
    pushed: tuple[Array, ...] = lax.scan(forward, zeros, pulled + shared)[1]
    move, variance, turn = (part.T for part in pushed)
    distance = jnp.maximum(move**2 / (variance + 1), turn**2 * (step.uu + variance + 0.01))
    saddle = Saddle(
        excess,
        tilt,
        variance,
        step.un,
        step.survivor_variance,
        step.gain_mean,
        step.gain_mean * (1 + _inverse_sizes(line) * step.gain_mean),
        pulled[1].T,
        (distance < _TOLERANCE**2).all(1),
    )
    return saddle, move, turn


def find_saddle(line: Timeline) -> Saddle:
    line = lax.stop_gradient(line)
    floor = float(jnp.finfo(line.counts.dtype).eps) ** 2

    def iterate(state: tuple) -> tuple:
        count, _, excess, tilt = state
        saddle, move, turn = _newton(line, excess, tilt)
        # Full steps can circle for ever, so the few chains that get this far take shorter ones.
        damping = jnp.where(count < _FULL_STEPS, 1.0, 0.3)
        # Both updates are Newton's when small, and are exact for an exponential when large.
        shrunk = excess * jnp.exp(damping * jnp.clip(move / excess, -3.0, 0.0))
        moved = jnp.maximum(jnp.where(move > 0, excess + damping * move, shrunk), floor)
        turned = saddle.tilt + damping * jnp.sign(turn) * jnp.log1p(jnp.abs(turn))
        done = saddle.found[:, None]
        return count + 1, saddle, jnp.where(done, excess, moved), jnp.where(done, tilt, turned)

    def unfinished(state: tuple) -> Bool[Array, ""]:
        count, saddle, excess, _ = state
        hopeful = ~saddle.found & jnp.isfinite(excess).all(1)
        return (count == 0) | ((count < _MOST_ITERATIONS) & hopeful.any())

    missed = jnp.exp(jnp.maximum(line.missed.log, _LEAST_LOG_MISSED))
    scale = jnp.maximum(line.lam.value, 1.0)
    level = (line.least.sum(1) + 1) / ((1 - missed).sum(1) + 1 / scale)
    excess = missed * level[:, None]
    blank = Saddle(*[excess] * 8, jnp.zeros(len(excess), bool))  # type: ignore[call-arg]
    saddle = lax.while_loop(unfinished, iterate, (0, blank, excess, jnp.zeros_like(excess)))[1]
    tilt = saddle.tilt
    if not line.dynamics.linear:
        # Among a few animals, a tilt towards 0 can bury a second way to reach the later counts.
        carried = saddle.slope**2 * _after(0.0, saddle.variance[:, :-1])
        slack = jnp.log1p(4 / (carried + saddle.survivor_variance + saddle.gain_mean + 0.05))
        tilt = jnp.where(tilt < 0, jnp.minimum(tilt + slack, 0), tilt)
    return saddle._replace(tilt=jnp.where(line.ahead, 0.0, tilt))
