"""One step from a window to the next, through the generating function on a circle.

E(z^N' | N = n) is (1 - ω + ωz)^n times that of the gains. Summed over one window at z = r exp(iθ),
it is the Fourier transform of the tilted prediction of N', which is then read off at the next
window's nodes. Only the low frequencies matter, however narrow the step itself is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxnmix.core import distributions
from jaxnmix.core.logscale import LogScaled, Probability
from jaxnmix.core.windows.factorials import Points
from jaxnmix.core.windows.frames import Frame, Nodes
from jaxnmix.core.windows.saddle import Slots
from jaxnmix.core.windows.timeline import Timeline

Angles = Float[Array, "chains steps frequencies"]
Spectrum = Complex[Array, "chains steps frequencies"]


class Waves(NamedTuple):
    """A matrix of nodes by frequencies, whose row a·side + b is coarse[a] times fine[b].

    Exponentials of a linear function factor in this way, which saves most of them. Any other
    matrix is all `fine`, with a single row of `coarse`.
    """

    coarse: Complex[Array, "... rows frequencies"]
    fine: Complex[Array, "... side frequencies"]

    @staticmethod
    def linear(start: Spectrum, slope: Spectrum, side: int) -> "Waves":
        """exp(start + slope · node)."""
        ramp = slope[..., None, :] * jnp.arange(side, dtype=slope.real.dtype)[:, None]
        return Waves(_exp(start[..., None, :] + side * ramp), _exp(ramp))

    def analyse(
        self, message: Float[Array, "chains nodes"]
    ) -> Complex[Array, "chains frequencies"]:
        rows = message.reshape(len(message), self.coarse.shape[-2], -1)
        return (_product(rows.astype(self.fine.dtype), self.fine) * self.coarse).sum(-2)

    def synthesise(
        self, spectrum: Complex[Array, "chains frequencies"]
    ) -> Float[Array, "chains nodes"]:
        rows = _product(self.coarse * spectrum[:, None], jnp.swapaxes(self.fine, -1, -2))
        return rows.real.reshape(len(spectrum), -1)


class Transfer(NamedTuple):
    """The tilted steps, and the logs of what they were divided by to keep them near 1."""

    leaving: Waves
    arriving: Waves
    log_centre: Slots  # at the centre of the window that is left
    log_nodes: Nodes  # at its nodes, less that


def _product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)


@jax.custom_jvp
def _exp(z: Array) -> Array:
    """Without the guards against overflow, which XLA's own takes long to compile."""
    size = jnp.exp(z.real)
    return lax.complex(size * jnp.cos(z.imag), size * jnp.sin(z.imag))


_exp.defjvps(lambda tangent, result, _: tangent * result)


def _imaginary(angle: Array) -> Array:
    return lax.complex(jnp.zeros_like(angle), angle)


def tilted(survival: Probability, tilt: Slots) -> tuple[Slots, Slots, Slots]:
    """log(1 - ω + ωr), and the tilted chances of staying and of leaving."""
    stay = survival.yes.times_exp(tilt)
    # The total is raised to the power N, so near 1 it needs more than its absolute accuracy.
    slight = jnp.log1p(survival.yes.value * jnp.expm1(jnp.clip(tilt, -1, 1)))
    log_total = jnp.where(jnp.abs(tilt) < 1, slight, (stay + survival.no).log)
    return log_total, stay.times_exp(-log_total).value, survival.no.times_exp(-log_total).value


def _grown(mean: LogScaled, tilt: Array) -> Array:
    """mean · (exp(tilt) - 1), with neither cancellation nor overflow."""
    log = jnp.maximum(tilt, 0) + jnp.log(-jnp.expm1(-jnp.abs(tilt)))
    return jnp.sign(tilt) * mean.times_exp(log).value


def transfer_of(
    line: Timeline, frame: Frame, tilt: Slots, cycle: Slots, gains: Frame | None
) -> Transfer:
    """`tilt`, `cycle` and `gains` are by step. The prediction must fit within one cycle."""
    before = jax.tree.map(lambda part: part[:, :-1], frame)
    after = jax.tree.map(lambda part: part[:, 1:], frame)
    nodes = frame.offsets.shape[-1]
    side, frequencies = math.isqrt(nodes), (nodes + 1) // 2
    # A cycle of twice the frequencies is the whole discrete transform. Half-integer frequencies
    # pair off as conjugates, and avoid z = -1, where 1 - ω + ωz may have no logarithm.
    cycle = jnp.maximum(jnp.maximum(cycle, nodes * after.stride), 2 * frequencies)[..., None]
    angle = (2 * jnp.arange(frequencies, dtype=tilt.dtype) + 1) * jnp.pi / cycle
    sine, drop = jnp.sin(angle), 2 * jnp.sin(angle / 2) ** 2
    log_total, stay, leave = (part[..., None] for part in tilted(line.survival, tilt))
    survivor = lax.complex(
        jnp.log1p(-2 * stay * leave * drop) / 2, jnp.arctan2(stay * sine, 1 - stay * drop)
    )
    if gains is None:
        circle = lax.complex(-drop, sine)
        leaving, log_centre, log_nodes = _poisson(line, before, tilt[..., None], survivor, circle)
    else:
        leaving, log_centre, log_nodes = _by_summing(line, before, tilt, survivor, angle, gains)
    start = lax.complex(jnp.log(2 / cycle) + 0 * angle, -angle * after.n[..., :1])
    log_nodes = jnp.where(line.ahead[:, 1:, None], 0.0, log_nodes + before.offsets * log_total)
    return Transfer(
        leaving,
        Waves.linear(start, _imaginary(-angle * after.stride[..., None]), side),
        log_centre + before.centre * log_total[..., 0] - tilt * after.centre,
        log_nodes,
    )


def _linear_waves(frame: Frame, start: Spectrum | float, slope: Spectrum) -> Waves:
    """exp(start + slope · N)."""
    side = math.isqrt(frame.offsets.shape[-1])
    return Waves.linear(start + slope * frame.n[..., :1], slope * frame.stride[..., None], side)


def _general_waves(matrix: Complex[Array, "chains steps nodes frequencies"]) -> Waves:
    return Waves(jnp.ones_like(matrix[..., :1, :]), matrix)


def _poisson(
    line: Timeline, frame: Frame, tilt: Array, survivor: Spectrum, circle: Spectrum
) -> tuple[Waves, Slots, Nodes]:
    """Poisson gains of mean g multiply the generating function by exp(g (z - 1))."""
    centre = frame.centre[..., None]
    log_centre = _grown(line.gains(centre), tilt)
    if not line.dynamics.linear:
        mean = line.gains(frame.n)
        exponent = (
            frame.n[..., None] * survivor[..., None, :]
            + mean.times_exp(tilt).value[..., None] * circle[..., None, :]
        )
        log_nodes = _grown(mean, tilt) - log_centre
        return _general_waves(_exp(exponent)), log_centre[..., 0], log_nodes
    start = line.gains(0 * centre).times_exp(tilt).value * circle
    if line.dynamics.parents == "none":
        return _linear_waves(frame, start, survivor), log_centre[..., 0], 0 * frame.offsets
    each = line.gains(0 * centre + 1, immigrants=False)
    waves = _linear_waves(frame, start, survivor + each.times_exp(tilt).value * circle)
    return waves, log_centre[..., 0], _grown(each, tilt) * frame.offsets


def _by_summing(
    line: Timeline, frame: Frame, tilt: Slots, survivor: Spectrum, angle: Angles, gains: Frame
) -> tuple[Waves, Slots, Nodes]:
    """Negative binomial gains, over a window of their own.

    Their generating function has a pole, and a tail that would need a far longer cycle.
    """
    assert line.gain_size is not None
    mass = distributions.negative_binomial(
        line.gains(frame.n)[..., None],
        line.gain_size[..., None, None],
        Points(gains.n[..., None, :]),
    ).times_exp((tilt[..., None] * gains.offsets + gains.log_weight)[..., None, :])
    peak = mass.peak()
    rows, phase = mass.times_exp(-peak).value, gains.n[..., None] * angle[..., None, :]
    total = jnp.maximum(lax.stop_gradient(rows).sum(-1, keepdims=True), 1)
    rows, peak = rows / total, peak + jnp.log(total)
    spectra = lax.complex(_product(rows, jnp.cos(phase)), _product(rows, jnp.sin(phase)))
    if line.dynamics.parents == "none":
        waves = _linear_waves(frame, 0.0, survivor)
        waves = waves._replace(coarse=waves.coarse * spectra)
    else:
        waves = _general_waves(_exp(frame.n[..., None] * survivor[..., None, :]) * spectra)
    return waves, tilt * gains.centre, peak[..., 0]
