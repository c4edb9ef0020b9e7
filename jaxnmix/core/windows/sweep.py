"""The forward pass over the windows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core.logscale import LogScaled
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows.factorials import log_excess, log_mass, log_ratio
from jaxnmix.core.windows.frames import Frame, Nodes, Spread, Spreads
from jaxnmix.core.windows.saddle import Slots
from jaxnmix.core.windows.spectral import Transfer, Waves, transfer_of
from jaxnmix.core.windows.timeline import Timeline, count_steps

Chains = Float[Array, " chains"]


class Mesh(NamedTuple):
    side: int  # a window of N has side² nodes
    gain_nodes: int
    depth: float  # a window leaves out about exp(-depth) of the posterior
    noise: float = 500.0  # the transform's error, in units of rounding at its peak
    staggered: bool = False  # whether the nodes lie half a stride from their usual places

    def rougher(self) -> "Mesh":
        """Worse in every way. Staggering shows the error of a stride that both meshes share."""
        sizes = round(0.9 * self.side), round(0.8 * self.gain_nodes)
        return Mesh(*sizes, 0.8 * self.depth, 10 * self.noise, not self.staggered)

    def frame(self, spread: Spread, nodes: int) -> Frame:
        return Frame.around(spread, nodes, self.depth, self.staggered)

    def work(self, structure: Structure, survey: Survey, planned: int | None) -> int:
        """How many numbers a sweep holds for one site."""
        nodes, (_, periods, cells) = self.side**2, survey.y.shape
        steps = count_steps(structure, survey, planned)
        dynamics, chains = structure.dynamics, 2 if structure.mixture.name == "zip" else 1
        own_rows = dynamics.parents != "none" and (structure.negbin_gains or not dynamics.linear)
        step = nodes * (nodes + 2 * self.side if own_rows else 4 * self.side)
        if structure.negbin_gains:
            step += self.gain_nodes * nodes * (2 if own_rows else 1)
        return chains * (steps * step + max(steps + 1, periods) * nodes * cells)


class Sweep(NamedTuple):
    """A chain's likelihood is its constant times exp(log_centre + log_scale) times `total`.

    The first term holds everything that is huge, and does not depend on the mesh. Keeping it out
    of the sums keeps their digits, and those of their derivatives.
    """

    log_centre: Chains
    log_scale: Chains
    total: Chains
    frame: Frame
    # P(N, counts so far) on any scale, times exp(log_onward), the next step's tilted total.
    messages: Nodes
    log_onward: Nodes


def _initial(line: Timeline, frame: Frame) -> tuple[Chains, LogScaled]:
    """The mixture at the first window's centre, and at its nodes over that, but for 1/N!."""
    centre, offsets, lam = frame.centre[:, :1], frame.offsets[:, 0], line.lam[:, None]
    log = lam.log * offsets
    if line.alpha is not None:
        size = line.alpha[:, None]
        slope = jnp.log1p(centre / size.value) - jnp.log1p(lam.times_exp(-size.log).value)
        log += slope * offsets + log_excess(size.value + centre, offsets)
    factor = (lam ** (centre + offsets)).factor
    return log_mass(centre[:, 0], line.lam, line.alpha), LogScaled(log, factor)


def _evidence(line: Timeline, frame: Frame) -> tuple[Slots, LogScaled]:
    """The counts' evidence at each centre, and at the nodes over that, with the mixture's 1/N!."""
    centre, offsets, missed = frame.centre[..., None], frame.offsets, line.missed[..., None]
    unseen, seen = centre - line.counts, line.counts > 0
    at_centre = log_ratio(unseen, line.counts).sum(-1)
    # Each count adds log N! - log (N - count)!. One call for all of them is quicker to compile.
    first = jnp.arange(line.steps + 1)[:, None] == 0
    powers = jnp.concatenate([seen.sum(-1, keepdims=True) - 1 * first, -1 * seen], -1)
    ratios = log_ratio(jnp.concatenate([centre, unseen], -1)[..., None], offsets[..., None, :])
    factor = (missed ** (frame.n - line.least[..., None])).factor
    return (
        at_centre + line.missed.log * (frame.centre - line.least),
        LogScaled(missed.log * offsets + (powers[..., None] * ratios).sum(-2), factor),
    )


def sweep(
    line: Timeline, tilt: Slots, spreads: Spreads, mesh: Mesh, probe: Nodes | float = 0.0
) -> Sweep:
    """`probe` is added to the log evidence, so the gradient in it is the posterior."""
    frame = mesh.frame(spreads.abundance, mesh.side**2)
    log_first, first = _initial(line, frame)
    log_evidence, weights = _evidence(line, frame)
    log_centre = log_first + log_evidence.sum(1)
    weights = weights.times_exp(frame.log_weight + probe)
    slot = jnp.arange(line.steps + 1)
    weights *= first[:, None].or_one(slot[:, None] == 0)
    log_onward = jnp.zeros_like(frame.offsets)
    if line.steps:
        prediction, gains = jax.tree.map(lambda part: part[:, 1:], spreads[1:])
        summed = None if line.gain_size is None else mesh.frame(gains, mesh.gain_nodes)
        transfer = transfer_of(line, frame, tilt[:, 1:], prediction.width(mesh.depth), summed)
        log_centre += transfer.log_centre.sum(1)
        log_onward = jnp.pad(transfer.log_nodes, ((0, 0), (0, 1), (0, 0)))
        weights = weights.times_exp(log_onward - (tilt * (slot > 0))[..., None] * frame.offsets)
    peak = weights.peak()
    messages, log_scales = weights.times_exp(-peak).value, peak[..., 0]
    if line.steps:
        messages, scales = _carried(messages, transfer, None if line.is_log_linear else mesh.noise)
        log_scales += jnp.pad(jnp.log(scales), ((0, 0), (1, 0)))
    log_scale = jnp.where(line.ahead, 0.0, log_scales).sum(1)
    total = jnp.where(slot == jnp.maximum(line.last, 0)[:, None], messages.sum(-1), 0.0).sum(1)
    return Sweep(log_centre, log_scale, total, frame, messages, log_onward)


def _carried(weights: Nodes, transfer: Transfer, noise: float | None) -> tuple[Nodes, Slots]:
    def step(message: Array, now: tuple[Array, Waves, Waves]) -> tuple[Array, Any]:
        weight, leaving, arriving = now
        moved = arriving.synthesise(leaving.analyse(message))
        moved *= weight if noise is None else _muted(weight, lax.stop_gradient(moved), noise)
        # The scales carry no derivative. It all stays in the message, until the last sum.
        scale = jnp.abs(lax.stop_gradient(moved)).sum(-1) + jnp.finfo(moved.dtype).tiny ** 0.25
        return moved / scale[:, None], (message, scale)

    inputs = jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), (weights[:, 1:], *transfer[:2]))
    last, (earlier, scales) = lax.scan(step, weights[:, 0], inputs)
    messages = jnp.concatenate([jnp.swapaxes(earlier, 0, 1), last[:, None]], 1)
    return messages, scales.T


def _muted(weight: Array, prediction: Array, noise: float) -> Array:
    """Weights that rise away from the centre would magnify the transform's rounding."""
    size = jnp.abs(prediction)
    faint = size < noise * jnp.finfo(size.dtype).eps * size.max(-1, keepdims=True)
    usual = jnp.where(faint, 0, size**2 * weight).sum(-1) / (size**2).sum(-1)
    return jnp.where(faint & (weight > 10 * usual[:, None]), 0, weight)
