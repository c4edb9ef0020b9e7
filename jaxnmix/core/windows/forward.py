"""The forward algorithm on the windows, the likelihood that it gives, and that one's error."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core.engines import Evaluation
from jaxnmix.core.factorials import log_count_mass, log_factorial_ratio, log_scaled_rising
from jaxnmix.core.logscale import LOG_ZERO, LogScaled
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows.availability import thinned_emission
from jaxnmix.core.windows.chains import ByChain, ByNode, ByStep, ByTime, ComponentChains
from jaxnmix.core.windows.emissions import binomial_emission
from jaxnmix.core.windows.fourier import FourierMatrix, TiltedSteps
from jaxnmix.core.windows.placement import LocationAndScale, Placement, Window, place

Sites = Float[Array, " sites"]
Vector = Float[Array, "chains nodes"]


class Resolution(NamedTuple):
    """What decides the accuracy of a forward pass, and is fixed when it is compiled."""

    sqrt_nodes: int  # a window of N has the square of this many nodes
    gain_nodes: int
    depth: float  # a window leaves out about exp(-depth) of the posterior
    noise: float = 500.0  # a prediction's error, in units of rounding at its peak
    staggered: bool = False  # whether the nodes lie half a stride from their usual places

    def coarser(self) -> "Resolution":
        """Worse in every way. Staggering shows the error of a stride that the two share."""
        sizes = round(0.9 * self.sqrt_nodes), round(0.8 * self.gain_nodes)
        return Resolution(*sizes, 0.8 * self.depth, 10 * self.noise, not self.staggered)

    def window(self, marginal: LocationAndScale, nodes: int) -> Window:
        return Window.around(marginal, nodes, self.depth, self.staggered)


class ForwardPass(NamedTuple):
    """A chain's likelihood is its constant times exp(log_centre + log_scale) times `total`.

    `log_centre` holds everything that is huge, and does not depend on the resolution. Keeping it
    out of the sums keeps their digits, and those of their derivatives.
    """

    log_centre: ByChain
    log_scale: ByChain
    total: ByChain
    window: Window
    # P(Nₜ, counts so far) on any scale, times the normaliser of the next tilted step.
    filtered: ByNode
    log_next_normaliser: ByNode


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def evaluate(
    structure: Structure, values: Values, survey: Survey, resolution: Resolution, steps: int | None
) -> Evaluation:
    """Each site's log Σ P(component, counts), and whether it may have lost accuracy."""
    placement = place(ComponentChains.of(structure, values, survey, steps))
    loglik, work = on_windows(structure, values, survey, resolution, steps, placement)
    return loglik, is_inaccurate(survey, resolution, placement, loglik, *work)


def on_windows(
    structure: Structure,
    values: Values,
    survey: Survey,
    resolution: Resolution,
    steps: int | None,
    placement: Placement,
) -> tuple[Sites, tuple[ComponentChains, ForwardPass, LogScaled]]:
    """The part of `evaluate` that has derivatives, and what `is_inaccurate` needs of its work."""
    chain = ComponentChains.of(structure, values, survey, steps)
    result = scaled_forward(chain, placement, resolution)
    joint = component_joint(structure, values, chain, result)
    loglik = jnp.where(survey.relevant[:, 0], joint.sum(0).logarithm, 0.0)
    return loglik, (chain, result, joint)


def scaled_forward(
    chain: ComponentChains,
    placement: Placement,
    resolution: Resolution,
    perturbation: ByNode | float = 0.0,
) -> ForwardPass:
    """Each chain's likelihood, by the scaled forward algorithm (Rabiner 1989).

    α₀ = initial ⊙ e₀ ⊙ w₀ and αₜ = (αₜ₋₁ Pₜ) ⊙ eₜ ⊙ wₜ, where w holds a window's quadrature
    weights. The likelihood is the sum of α at the last count. Each Pₜ is applied tilted and
    normalised, and the weights undo both. `perturbation` is added to log e.
    """
    tilt, window = placement.tilt, resolution.window(placement.abundance, resolution.sqrt_nodes**2)
    log_initial, initial = _initial(chain, window)
    log_emission, weights = _emission(chain, placement, resolution, window)
    log_centre = log_initial + log_emission.sum(1)
    weights = weights.times_exp(window.log_weight + perturbation)
    time = jnp.arange(chain.steps + 1)
    weights *= initial[:, None].or_one(time[:, None] == 0)
    log_normaliser = jnp.zeros_like(window.offsets)
    if chain.steps:
        predicted, gains = jax.tree.map(lambda a: a[:, 1:], (placement.predicted, placement.gains))
        gains = None if chain.gain_size is None else resolution.window(gains, resolution.gain_nodes)
        transition = TiltedSteps.of(
            chain, window, tilt[:, 1:], predicted.width(resolution.depth), gains
        )
        log_centre += transition.log_centre.sum(1)
        log_normaliser = jnp.pad(transition.log_relative, ((0, 0), (0, 1), (0, 0)))
        weights = weights.times_exp(
            log_normaliser - (tilt * (time > 0))[..., None] * window.offsets
        )
    filtered, log_scales = weights.scaled()
    if chain.steps:
        # Where a step is log-linear, the tilt leaves no weights that rise away from the centre.
        noise = None if chain.is_log_linear else resolution.noise
        filtered, scales = _filter(filtered, transition, noise)
        log_scales += jnp.pad(jnp.log(scales), ((0, 0), (1, 0)))
    log_scale = jnp.where(chain.is_forecast, 0.0, log_scales).sum(1)
    is_last = time == jnp.maximum(chain.last_count_time, 0)[:, None]
    total = jnp.where(is_last, filtered.sum(-1), 0.0).sum(1)
    return ForwardPass(log_centre, log_scale, total, window, filtered, log_normaliser)


def _initial(chain: ComponentChains, window: Window) -> tuple[ByChain, LogScaled]:
    """log P(N₀ = c) at the centre c, and n! P(N₀ = n)/(c! P(N₀ = c)) at each node n."""
    centre, offsets, lam = window.centre[:, :1], window.offsets[:, 0], chain.lam[:, None]
    log = lam.log * offsets
    if chain.alpha is not None:
        size = chain.alpha[:, None]
        slope = jnp.log1p(centre / size.value) - jnp.log1p(lam.times_exp(-size.log).value)
        log += slope * offsets + log_scaled_rising(size.value + centre, offsets)
    factor = (lam ** (centre + offsets)).factor
    return log_count_mass(centre[:, 0], chain.lam, chain.alpha), LogScaled(log, factor)


def _emission(
    chain: ComponentChains, placement: Placement, resolution: Resolution, window: Window
) -> tuple[ByTime, LogScaled]:
    """log eₜ(c) at the centre c, and eₜ(n)/eₜ(c) at each node n, times c!/n! at time 0."""
    first = jnp.arange(chain.steps + 1)[:, None] == 0
    if chain.availability is None or placement.available is None:
        return binomial_emission(chain.counts, chain.undetected, window, first)
    tilt, marginal, predicted = placement.available
    available = resolution.window(marginal, resolution.sqrt_nodes**2)
    log_centre, weights = thinned_emission(
        chain.availability, window, available, tilt, predicted.width(resolution.depth)
    )
    factorials = log_factorial_ratio(window.centre[:, :1, None], window.offsets[:, :1])
    return log_centre, weights.times_exp(-1.0 * first * factorials)


def _filter(weights: ByNode, transition: TiltedSteps, noise: float | None) -> tuple[ByNode, ByStep]:
    """αₜ = (αₜ₋₁ Pₜ) ⊙ weightsₜ/sₜ from α₀ = weights₀, and the normalising sums s."""

    def step(filtered: Vector, now: tuple[Vector, FourierMatrix, FourierMatrix]) -> Any:
        weight, generating, inversion = now
        predicted = inversion.invert(generating.transform(filtered))
        if noise is not None:
            weight = _zero_where_rounding(weight, lax.stop_gradient(predicted), noise)
        joint = predicted * weight
        # The sums carry no derivative. It all stays in α, until the last sum.
        scale = jnp.abs(lax.stop_gradient(joint)).sum(-1) + jnp.finfo(joint.dtype).tiny ** 0.25
        return joint / scale[:, None], (filtered, scale)

    inputs = weights[:, 1:], transition.generating, transition.inversion
    inputs = jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), inputs)
    last, (earlier, scales) = lax.scan(step, weights[:, 0], inputs)
    return jnp.concatenate([jnp.swapaxes(earlier, 0, 1), last[:, None]], 1), scales.T


def _zero_where_rounding(weight: Vector, predicted: Vector, noise: float) -> Vector:
    """The weights, with 0 where a large one would magnify a prediction that is only rounding."""
    size = jnp.abs(predicted)
    rounding = size < noise * jnp.finfo(size.dtype).eps * size.max(-1, keepdims=True)
    average = jnp.where(rounding, 0, size**2 * weight).sum(-1) / (size**2).sum(-1)
    return jnp.where(rounding & (weight > 10 * average[:, None]), 0, weight)


def component_joint(
    structure: Structure, values: Values, chain: ComponentChains, result: ForwardPass
) -> LogScaled:
    """P(mixture component) P(counts | component), shaped (components, sites)."""
    zero = result.total == 0
    log_total = jnp.log(jnp.abs(jnp.where(zero, 1.0, result.total)))
    likelihood = chain.constant.times_exp(result.log_centre + result.log_scale + log_total)
    likelihood = likelihood.or_zero(~zero & ~(chain.constant.log < LOG_ZERO / 2))
    likelihood = likelihood.or_one(chain.last_count_time >= 0)
    if structure.mixture.name != "zip":
        return likelihood[None]
    empty, occupied = structure.to_natural(structure.initial(values))["psi"]
    prior = jax.tree.map(lambda *parts: jnp.stack(parts), occupied, empty)
    return likelihood.map(lambda part: part.reshape(2, -1)) * prior


def component_posterior(joint: LogScaled) -> Float[Array, "components sites"]:
    """P(mixture component | counts), by Bayes' rule."""
    scaled = joint.times_exp(-joint.peak(0)).value
    return scaled / scaled.sum(0)


def relative_error(
    chain: ComponentChains,
    placement: Placement,
    resolution: Resolution,
    fine: ForwardPass,
    joint: LogScaled,
) -> Sites:
    """Σ P(component | counts) |L'/L - 1|, where L' is L again on narrower, coarser windows."""
    chain, fine, joint = lax.stop_gradient((chain, fine, joint))
    coarse = scaled_forward(chain, placement, resolution.coarser())
    ratio = jnp.exp(coarse.log_scale - fine.log_scale) * coarse.total / fine.total
    share = component_posterior(joint)
    return jnp.where(share == 0, 0.0, share * jnp.abs(ratio - 1).reshape(share.shape)).sum(0)


def is_inaccurate(
    survey: Survey,
    resolution: Resolution,
    placement: Placement,
    loglik: Sites,
    chain: ComponentChains,
    result: ForwardPass,
    joint: LogScaled,
) -> Bool[Array, " sites"]:
    """Where a chain is too short or has no saddlepoint, or the error or rounding is too large."""

    def by_component(part: Array) -> Array:
        return part.reshape(-1, len(loglik))

    error = relative_error(chain, placement, resolution, result, joint)
    chain, size = lax.stop_gradient((chain, 10 + jnp.abs(loglik)))
    most_error, most_rounding = (1e-10, 1e-6) if loglik.dtype == jnp.float64 else (1e-4, 1e-3)
    # The log factorials cancel all but a few of their digits, which float32 soon runs out of.
    rounding = jnp.finfo(loglik.dtype).eps * jnp.abs(by_component(chain.constant.log)[0])
    possible = chain.constant.log > LOG_ZERO / 2
    placed = placement.converged & (chain.last_count_time <= chain.steps)
    placed = by_component(placed | ~possible).all(0)
    accurate = (error < most_error * size) & (rounding < most_rounding * size) & (size < jnp.inf)
    return survey.relevant[:, 0] & ~(placed & (accurate | ~by_component(possible).any(0)))
