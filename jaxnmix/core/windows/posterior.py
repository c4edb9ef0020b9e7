"""The state posterior P(Nₜ | counts) on the nodes of each window, and forecasts beyond it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core import moments
from jaxnmix.core.dynamics import DYNAMICS
from jaxnmix.core.engines import Posterior
from jaxnmix.core.logscale import LogScaled
from jaxnmix.core.parameters import NaturalValues, Values, indexed
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows.chains import ByNode, ByStep, ByTime, ComponentChains
from jaxnmix.core.windows.forward import (
    ForwardPass,
    Resolution,
    component_joint,
    component_posterior,
    relative_error,
    scaled_forward,
)
from jaxnmix.core.windows.placement import place


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def state_posterior(
    structure: Structure, values: Values, survey: Survey, resolution: Resolution, steps: int | None
) -> Posterior:
    """P(Nₜ = n | counts) = ∂ log L/∂ log eₜ(n), by reverse-mode automatic differentiation.

    That is the forward-backward algorithm. After the last count, it is the filtered distribution.
    """
    chain = ComponentChains.of(structure, values, survey.followed_to_the_end(), steps)
    placement = place(chain)

    def log_total(perturbation: ByNode) -> tuple[Float[Array, ""], ForwardPass]:
        result = scaled_forward(chain, placement, resolution, perturbation)
        floor = jnp.finfo(perturbation.dtype).tiny ** 0.25
        return jnp.log(jnp.abs(result.total) + floor).sum(), result

    zeros = jnp.zeros((*placement.tilt.shape, resolution.sqrt_nodes**2), placement.tilt.dtype)
    mass, result = jax.grad(log_total, has_aux=True)(zeros)
    # Rounding leaves the far tails a little either side of 0.
    mass = jnp.maximum(jnp.where(chain.is_forecast[..., None], result.filtered, mass), 0)
    n, total = result.window.n, mass.sum(-1, keepdims=True)
    mass /= jnp.where(total > 0, total, 1)
    accurate, joint = placement.converged, component_joint(structure, values, chain, result)
    if chain.alpha is not None or (chain.steps and not structure.poisson_arrivals):
        # N can then be more skewed than a Poisson count, and so too sharp for its nodes.
        n, mass = _replace_inaccurate_forecasts(chain, n, mass)
        error = relative_error(chain, placement, resolution, result, joint)
        agrees = error < (1e-7 if error.dtype == jnp.float64 else 1e-2)
        accurate &= jnp.resize(agrees, accurate.shape) | (chain.last_count_time < 0)
    mass = jnp.where(accurate[:, None, None], mass, jnp.nan)
    n, mass = (jnp.take_along_axis(part, chain.period_times[..., None], 1) for part in (n, mass))
    if structure.mixture.name == "zip":
        n, mass = _mix_components(n, mass, component_posterior(joint))
    return n, mass / mass.sum(-1, keepdims=True)


def _mix_components(
    n: Float[Array, "chains periods nodes"],
    mass: Float[Array, "chains periods nodes"],
    share: Float[Array, "2 sites"],
) -> Posterior:
    """Σ P(component | counts) P(N | component, counts), on 0 and then one even grid.

    The grid is that of the component with the longer stride, if it can span both. Other mass is
    moved to it by linear binning, which keeps the mean.
    """
    n, mass = (part.reshape(2, -1, *part.shape[1:]) for part in (n, mass))
    share = share[..., None, None]
    mass = jnp.where(share == 0, 0.0, share * mass)
    at_zero, mass = jnp.where(n == 0, mass, 0).sum((0, -1)), jnp.where(n == 0, 0, mass)
    support = lax.stop_gradient(mass) > 1000 * jnp.finfo(mass.dtype).eps
    nodes = 2 * n.shape[-1]
    high = jnp.where(support, n, 1).max((0, -1))
    low = jnp.minimum(jnp.where(support, n, jnp.inf).min((0, -1)), high)
    strides = jnp.where(support.any(-1), n[..., 1] - n[..., 0], 1)
    stride = jnp.maximum(strides.max(0), jnp.ceil((high - low + 1) / (nodes - 2)))
    origin = jnp.where(strides[0] >= strides[1], n[0, ..., 0], n[1, ..., 0])
    start = jnp.maximum(low - (low - origin) % stride, 1)[..., None]
    position = jnp.clip((n - start) / stride[..., None], 0, nodes - 2)
    index, fraction = position.astype(jnp.int32), position % 1
    site, period, _ = jnp.indices(n.shape[1:], sparse=True)
    binned = jnp.zeros((*at_zero.shape, nodes), mass.dtype)
    binned = binned.at[site, period, index].add(mass * (1 - fraction))
    binned = binned.at[site, period, index + 1].add(mass * fraction)
    grid = start + stride[..., None] * jnp.arange(nodes, dtype=n.dtype)
    grid = jnp.pad(grid, ((0, 0), (0, 0), (1, 0)))
    return grid, jnp.concatenate([at_zero[..., None], binned], -1)


class _Cumulants(NamedTuple):
    mean: ByTime
    variance: ByTime
    third: ByTime

    @staticmethod
    def of(n: ByNode, mass: ByNode) -> "_Cumulants":
        mean = (n * mass).sum(-1)
        offsets = n - mean[..., None]
        return _Cumulants(mean, (offsets**2 * mass).sum(-1), (offsets**3 * mass).sum(-1))

    @staticmethod
    def of_count(mean: Array, size: LogScaled | None) -> "_Cumulants":
        """Of a negative binomial, or of a Poisson if there is no size."""
        dispersion = 0.0 if size is None else 1 / size.value
        variance = mean * (1 + dispersion * mean)
        return _Cumulants(mean, variance, variance * (1 + 2 * dispersion * mean))


def _replace_inaccurate_forecasts(
    chain: ComponentChains, n: ByNode, mass: ByNode
) -> tuple[ByNode, ByNode]:
    """The nodes and masses, with forecasts replaced from the first whose moments are wrong.

    After the last count, nothing confines a heavy tail. A negative binomial of mean a million and
    size 1 is both millions wide and sharp at 0, which no even grid resolves. The replacement is a
    shifted gamma distribution with the exact mean and variance. Under nonlinear dynamics those are
    unknown, and it is NaN.
    """
    computed = _Cumulants.of(n, mass)
    initial = _Cumulants.of_count(chain.lam.value, chain.alpha)
    mean, variance = (
        jnp.concatenate([first[:, None], rest], 1)
        for first, rest in zip(initial, _next_moments(chain, n[:, :-1], mass[:, :-1]), strict=False)
    )
    tolerance = 1e-7 if n.dtype == jnp.float64 else 1e-3
    agrees = (jnp.abs(computed.mean - mean) < tolerance * (1 + mean)) & (
        jnp.abs(computed.variance - variance) < 100 * tolerance * (1 + variance)
    )
    failed = (jnp.cumsum(chain.is_forecast & ~agrees, 1) > 0)[..., None]
    if not chain.dynamics.linear:
        return n, jnp.where(failed, jnp.nan, mass)
    grid, binned = _binned_gamma(_forecast_cumulants(chain, initial, computed), n.shape[-1])
    return jnp.where(failed, grid, n), jnp.where(failed, binned, mass)


def _rates(chain: ComponentChains, **gain_rates: LogScaled) -> NaturalValues:
    """A step's rates with these for its gains, shaped (chains, steps, nodes or 1).

    The model's own dynamics would not do, as some steps are only deaths or gains, or are padding.
    """
    size = {} if chain.gain_size is None else {"gain_alpha": chain.gain_size}
    return {**indexed({"omega": chain.survival, **size}, (..., None)), **gain_rates}


def _next_moments(chain: ComponentChains, n: ByNode, mass: ByNode) -> tuple[ByStep, ByStep]:
    """The mean and variance of N one step on, by the laws of total expectation and variance."""
    dynamics, rates = DYNAMICS["constant"], _rates(chain, gamma=chain.gain_mean(n))
    means = _Cumulants.of(dynamics.mean(rates, n), mass)
    return means.mean, means.variance + (dynamics.noise(rates, n) * mass).sum(-1)


def _forecast_cumulants(
    chain: ComponentChains, initial: _Cumulants, computed: _Cumulants
) -> _Cumulants:
    """From the last count on, under linear dynamics, where g(n) = ι + γn.

    `moments.step` gives the mean and variance. It has no third cumulant, so the leading terms of
    that are carried here: κ₃' = (ω + γ)³ κ₃ + κ₃(gains).
    """
    zero = jnp.zeros_like(chain.largest_count[:, 1:, None])
    dynamics, gamma = DYNAMICS["constant"], chain.gain_mean(zero + 1, immigrants=False)
    rates = _rates(chain, gamma=gamma)
    if chain.dynamics.parents != "none":
        dynamics = DYNAMICS["autoreg"]
        rates = _rates(chain, gamma=gamma, iota=chain.gain_mean(zero))

    def step(before: _Cumulants, now: tuple) -> tuple[_Cumulants, _Cumulants]:
        is_forecast, known, rates = now
        gain_mean = dynamics.gain_mean(rates, before.mean).value
        gains = _Cumulants.of_count(gain_mean, rates.get("gain_alpha"))
        after = _Cumulants(
            *moments.step(dynamics, rates, moments.Moments(before.mean, before.variance)),
            dynamics.slope(rates) ** 3 * before.third + gains.third,
        )
        after = jax.tree.map(lambda new, old: jnp.where(is_forecast, new, old), after, known)
        return after, after

    start = jax.tree.map(
        lambda new, old: jnp.where(chain.last_count_time < 0, new, old[:, 0]), initial, computed
    )
    later = jax.tree.map(lambda part: part[:, 1:], (chain.is_forecast, computed))
    rest = lax.scan(step, start, jax.tree.map(jnp.transpose, (*later, indexed(rates, (..., 0)))))[1]
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]).T, start, rest)


def _binned_gamma(cumulants: _Cumulants, nodes: int) -> tuple[ByNode, ByNode]:
    """The shifted gamma (Pearson type III) distribution with these cumulants, on an even grid.

    Linear binning keeps the mean. It gives a node the second difference, over the stride, of
    E(X - x)₊ = a Q(a + 1, x) - x Q(a, x), for shape a and the upper incomplete gamma ratio Q.
    """
    mean, variance, third = (jnp.maximum(part, 1e-9)[..., None] for part in cumulants)
    # The bound on the shape keeps the incomplete gamma function quick, at a skewness of 0.02.
    deviation = jnp.sqrt(variance)
    scale = jnp.maximum(jnp.maximum(third / (2 * variance), variance / mean), deviation / 100)
    shape, shift = lax.stop_gradient(variance / scale**2), mean - variance / scale
    low = lax.stop_gradient(jnp.floor(jnp.maximum(jnp.maximum(shift, mean - 8 * deviation), 0)))
    stride = lax.stop_gradient(jnp.ceil((mean + 6 * deviation + 20 * scale - low) / nodes))
    grid = low + stride * jnp.arange(-1, nodes + 1, dtype=mean.dtype)
    shift, scale = lax.stop_gradient((shift, scale))
    x = (grid - shift) / scale
    above = jnp.maximum(x, 0)
    excess = shape * lax.igammac(shape + 1 + 0 * x, above) - x * lax.igammac(shape + 0 * x, above)
    mass = jnp.maximum(jnp.diff(excess, 2), 0) * scale / stride
    # Derivatives shift and stretch the nodes, which gives the mean and variance theirs.
    moved = mean + (grid[..., 1:-1] - lax.stop_gradient(mean)) * (
        deviation / lax.stop_gradient(deviation)
    )
    return grid[..., 1:-1] + (moved - lax.stop_gradient(moved)), mass
