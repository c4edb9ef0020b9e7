"""N after a site's last count, where no count confines a heavy tail.

A negative binomial of mean a million and size 1 is both millions wide and sharp at 0, which no
even grid resolves. So each forecast is checked against the moments that it must have. If it fails,
a shifted gamma distribution with the exact mean and variance takes its place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxnmix.core.windows.frames import Nodes
from jaxnmix.core.windows.saddle import Slots
from jaxnmix.core.windows.timeline import Timeline


class _Cumulants(NamedTuple):
    mean: Slots
    variance: Slots
    third: Slots

    @staticmethod
    def of(n: Nodes, mass: Nodes) -> "_Cumulants":
        mean = (n * mass).sum(-1)
        offsets = n - mean[..., None]
        return _Cumulants(mean, (offsets**2 * mass).sum(-1), (offsets**3 * mass).sum(-1))

    @staticmethod
    def of_count(mean: Array, spread: Array | float) -> "_Cumulants":
        """Of a negative binomial whose size is 1/spread."""
        variance = mean * (1 + spread * mean)
        return _Cumulants(mean, variance, variance * (1 + 2 * spread * mean))


def checked(line: Timeline, n: Nodes, mass: Nodes) -> tuple[Nodes, Nodes]:
    """Under nonlinear dynamics no exact moments are known, so a forecast that fails is NaN."""
    found = _Cumulants.of(n, mass)
    first = _Cumulants.of_count(line.lam.value, 0.0 if line.alpha is None else 1 / line.alpha.value)
    mean, variance = (
        jnp.concatenate([head[:, None], rest], 1)
        for head, rest in zip(first, _one_step_on(line, n[:, :-1], mass[:, :-1]), strict=False)
    )
    tolerance = 1e-7 if n.dtype == jnp.float64 else 1e-3
    agrees = (jnp.abs(found.mean - mean) < tolerance * (1 + mean)) & (
        jnp.abs(found.variance - variance) < 100 * tolerance * (1 + variance)
    )
    failed = (jnp.cumsum(line.ahead & ~agrees, 1) > 0)[..., None]
    if not line.dynamics.linear:
        return n, jnp.where(failed, jnp.nan, mass)
    points, binned = _gamma_nodes(_carried(line, first, found), n.shape[-1])
    return jnp.where(failed, points, n), jnp.where(failed, binned, mass)


def _gain_spread(line: Timeline) -> Slots:
    size = line.gain_size
    return jnp.zeros_like(line.least[:, 1:]) if size is None else 1 / size.value


def _one_step_on(line: Timeline, n: Nodes, mass: Nodes) -> tuple[Slots, Slots]:
    stay, leave = (part.value[..., None] for part in line.survival)
    gains = _Cumulants.of_count(line.gains(n).value, _gain_spread(line)[..., None])
    means = _Cumulants.of(stay * n + gains.mean, mass)
    return means.mean, means.variance + ((stay * leave * n + gains.variance) * mass).sum(-1)


def _carried(line: Timeline, first: _Cumulants, found: _Cumulants) -> _Cumulants:
    """From the last count on, under linear dynamics. The third cumulant keeps its leading terms."""
    zero = jnp.zeros_like(line.least[:, 1:, None])
    fixed = line.gains(zero).value[..., 0]
    each = line.gains(zero + 1).value[..., 0] - fixed

    def step(before: _Cumulants, now: tuple) -> tuple[_Cumulants, _Cumulants]:
        ahead, known, stay, leave, fixed, each, spread = now
        gains, slope = _Cumulants.of_count(fixed + each * before.mean, spread), stay + each
        noise = stay * leave * before.mean + gains.variance + spread * each**2 * before.variance
        after = _Cumulants(
            stay * before.mean + gains.mean,
            slope**2 * before.variance + noise,
            slope**3 * before.third + gains.third,
        )
        after = jax.tree.map(lambda new, old: jnp.where(ahead, new, old), after, known)
        return after, after

    start = jax.tree.map(lambda new, old: jnp.where(line.last < 0, new, old[:, 0]), first, found)
    later = jax.tree.map(lambda part: part[:, 1:], (line.ahead, found))
    inputs = *later, *(part.value for part in line.survival), fixed, each, _gain_spread(line)
    rest = lax.scan(step, start, jax.tree.map(jnp.transpose, inputs))[1]
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]).T, start, rest)


def _gamma_nodes(cumulants: _Cumulants, nodes: int) -> tuple[Nodes, Nodes]:
    """Each stretch of mass is shared between the nodes at its ends, which keeps the mean."""
    mean, variance, third = (jnp.maximum(part, 1e-9)[..., None] for part in cumulants)
    # The bound on the shape keeps the incomplete gamma function quick, at a skewness of 0.02.
    deviation = jnp.sqrt(variance)
    scale = jnp.maximum(jnp.maximum(third / (2 * variance), variance / mean), deviation / 100)
    shape, shift = lax.stop_gradient(variance / scale**2), mean - variance / scale
    low = lax.stop_gradient(jnp.floor(jnp.maximum(jnp.maximum(shift, mean - 8 * deviation), 0)))
    stride = lax.stop_gradient(jnp.ceil((mean + 6 * deviation + 20 * scale - low) / nodes))
    edges = low + stride * jnp.arange(-1, nodes + 1, dtype=mean.dtype)
    shift, scale = lax.stop_gradient((shift, scale))
    x = (edges - shift) / scale
    above = jnp.maximum(x, 0)
    beyond = shape * lax.igammac(shape + 1 + 0 * x, above) - x * lax.igammac(shape + 0 * x, above)
    mass = jnp.maximum(jnp.diff(beyond, 2), 0) * scale / stride
    # Its derivatives act through its position and width, which gives the moments theirs.
    moved = mean + (edges[..., 1:-1] - lax.stop_gradient(mean)) * (
        deviation / lax.stop_gradient(deviation)
    )
    return edges[..., 1:-1] + (moved - lax.stop_gradient(moved)), mass
