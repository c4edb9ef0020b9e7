"""The step from one window to the next, by Fourier inversion of its generating function.

G(z; n) = E(z^N' | N = n) is (1 - ω + ωz)ⁿ times the gains' generating function. For a vector α on
one window and a tilt u, the trapezoidal rule on Cauchy's integral (Abate and Whitt 1992) gives

    φ(θ) = Σₙ α(n) G(exp(u + iθ); n)
    exp(un') Σₙ α(n) P(n' | n) ≈ (2/L) Re Σⱼ φ(θⱼ) exp(-iθⱼn'),   θⱼ = (2j + 1)π/L.

Mass at n' ± L is aliased onto n', so the length L must span the prediction. The prediction is
smooth, so only the lowest frequencies matter, however narrow the step itself is. An FFT would not
do: it computes all L of them, and needs an L that is known when the program is compiled.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxnmix.core import distributions
from jaxnmix.core.factorials import WholeNumbers
from jaxnmix.core.logscale import LogScaled, Probability
from jaxnmix.core.windows.chains import ByStep, ComponentChains
from jaxnmix.core.windows.placement import Window

Angles = Float[Array, "chains steps frequencies"]
Spectrum = Complex[Array, "chains steps frequencies"]
ByStepAndNode = Float[Array, "chains steps nodes"]


class FourierMatrix(NamedTuple):
    """A matrix of nodes by frequencies, as a Khatri-Rao product: row aB + b is outer[a] ⊙ inner[b].

    The exponential of a linear function of the node factors in this way, and then takes 2√nodes
    rows of exponentials. Any other matrix is all `inner`, with one row of `outer`.
    """

    outer: Complex[Array, "... A frequencies"]
    inner: Complex[Array, "... B frequencies"]

    @staticmethod
    def exponential(intercept: Spectrum, slope: Spectrum, sqrt_nodes: int) -> "FourierMatrix":
        """Row j is exp(intercept + slope · j)."""
        linear = slope[..., None, :] * jnp.arange(sqrt_nodes, dtype=slope.real.dtype)[:, None]
        return FourierMatrix(_exp(intercept[..., None, :] + sqrt_nodes * linear), _exp(linear))

    @staticmethod
    def exponential_in_n(
        intercept: Spectrum | float, slope: Spectrum, window: Window
    ) -> "FourierMatrix":
        """The row of node n is exp(intercept + slope · n)."""
        return FourierMatrix.exponential(
            intercept + slope * window.n[..., :1],
            slope * window.stride[..., None],
            math.isqrt(window.offsets.shape[-1]),
        )

    @staticmethod
    def unfactored(matrix: Complex[Array, "chains steps nodes frequencies"]) -> "FourierMatrix":
        return FourierMatrix(jnp.ones_like(matrix[..., :1, :]), matrix)

    def transform(
        self, vector: Float[Array, "chains nodes"]
    ) -> Complex[Array, "chains frequencies"]:
        """vector · M."""
        rows = vector.reshape(len(vector), self.outer.shape[-2], -1)
        return (_matmul(rows.astype(self.inner.dtype), self.inner) * self.outer).sum(-2)

    def invert(
        self, spectrum: Complex[Array, "chains frequencies"]
    ) -> Float[Array, "chains nodes"]:
        """Re(M · spectrum)."""
        rows = _matmul(self.outer * spectrum[:, None], jnp.swapaxes(self.inner, -1, -2))
        return rows.real.reshape(len(spectrum), -1)


class TiltedSteps(NamedTuple):
    """The tilted steps. Each row of `generating` is divided by about G(eᵘ; n), to keep it near 1.

    The two logs hold that normaliser, and the part of the tilt that is the same at every node.
    """

    generating: FourierMatrix  # G(exp(u + iθ); n), on the window before the step
    inversion: FourierMatrix  # (2/L) exp(-iθn'), on the window after it
    log_centre: ByStep  # at the windows' centres
    log_relative: ByStepAndNode  # at the nodes before the step, less its value at their centre

    @staticmethod
    def of(
        chain: ComponentChains, window: Window, tilt: ByStep, width: ByStep, gains: Window | None
    ) -> "TiltedSteps":
        """`width` is that of the prediction, and `gains` is for negative binomial gains."""
        before = jax.tree.map(lambda part: part[:, :-1], window)
        after = jax.tree.map(lambda part: part[:, 1:], window)
        angle, inversion = frequencies(after, width)
        cgf, survivor = survival_spectrum(chain.survival, tilt, angle)
        if gains is None:
            arrival = lax.complex(-2 * jnp.sin(angle / 2) ** 2, jnp.sin(angle))
            parts = _with_poisson_gains(chain, before, tilt[..., None], survivor, arrival)
        else:
            parts = _with_negbin_gains(chain, before, tilt, survivor, angle, gains)
        generating, log_centre, log_relative = parts
        log_relative += before.offsets * cgf[..., None]
        return TiltedSteps(
            generating,
            inversion,
            log_centre + before.centre * cgf - tilt * after.centre,
            jnp.where(chain.is_forecast[:, 1:, None], 0.0, log_relative),
        )


def frequencies(window: Window, width: ByStep) -> tuple[Angles, FourierMatrix]:
    """The angles θ that resolve a prediction of this width, and (2/L) exp(-iθn) on the window."""
    nodes = window.offsets.shape[-1]
    count = (nodes + 1) // 2
    # A length of twice the frequencies is the whole discrete transform. Half-integer ones pair
    # off as conjugates, and avoid z = -1, where 1 - ω + ωz may have no logarithm.
    length = jnp.maximum(jnp.maximum(width, nodes * window.stride), 2 * count)[..., None]
    angle = (2 * jnp.arange(count, dtype=width.dtype) + 1) * jnp.pi / length
    intercept = lax.complex(jnp.log(2 / length) + 0 * angle, -angle * window.n[..., :1])
    slope = lax.complex(0 * angle, -angle * window.stride[..., None])
    return angle, FourierMatrix.exponential(intercept, slope, math.isqrt(nodes))


def survival_spectrum(
    survival: Probability, tilt: ByStep, angle: Angles
) -> tuple[ByStep, Spectrum]:
    """One animal's K(u), and its log characteristic function log(leave + stay · exp(iθ))."""
    cgf, stay, leave = (part[..., None] for part in _tilted_survival(survival, tilt))
    sine, versine = jnp.sin(angle), 2 * jnp.sin(angle / 2) ** 2
    modulus = jnp.log1p(-2 * stay * leave * versine) / 2
    return cgf[..., 0], lax.complex(modulus, jnp.arctan2(stay * sine, 1 - stay * versine))


def _tilted_survival(survival: Probability, tilt: ByStep) -> tuple[ByStep, ByStep, ByStep]:
    """One animal's K(u) = log(1 - ω + ω eᵘ), and the tilted ω exp(u - K) and (1 - ω) exp(-K)."""
    stay = survival.yes.times_exp(tilt)
    # K is multiplied by N, so near 0 it needs relative accuracy.
    near_zero = jnp.log1p(survival.yes.value * jnp.expm1(jnp.clip(tilt, -1, 1)))
    cgf = jnp.where(jnp.abs(tilt) < 1, near_zero, (stay + survival.no).log)
    return cgf, stay.times_exp(-cgf).value, survival.no.times_exp(-cgf).value


def _poisson_cgf(mean: LogScaled, tilt: Float[Array, "..."]) -> Float[Array, "..."]:
    """K(u) = mean · (eᵘ - 1), with neither cancellation nor overflow."""
    log = jnp.maximum(tilt, 0) + jnp.log(-jnp.expm1(-jnp.abs(tilt)))
    return jnp.sign(tilt) * mean.times_exp(log).value


def _with_poisson_gains(
    chain: ComponentChains,
    window: Window,
    tilt: Float[Array, "chains steps 1"],
    survivor: Spectrum,
    arrival: Spectrum,
) -> tuple[FourierMatrix, ByStep, ByStepAndNode]:
    """The rows exp(n · survivor + g(n) eᵘ · arrival), and the gains' part of the log normalisers.

    `arrival` is exp(iθ) - 1, the log characteristic function of a Poisson count with mean 1.
    """
    centre = window.centre[..., None]
    log_centre = _poisson_cgf(chain.gain_mean(centre), tilt)
    if not chain.dynamics.linear:
        mean = chain.gain_mean(window.n)
        exponent = (
            window.n[..., None] * survivor[..., None, :]
            + mean.times_exp(tilt).value[..., None] * arrival[..., None, :]
        )
        log_relative = _poisson_cgf(mean, tilt) - log_centre
        return FourierMatrix.unfactored(_exp(exponent)), log_centre[..., 0], log_relative
    intercept = chain.gain_mean(0 * centre).times_exp(tilt).value * arrival
    if chain.dynamics.parents == "none":
        matrix = FourierMatrix.exponential_in_n(intercept, survivor, window)
        return matrix, log_centre[..., 0], 0 * window.offsets
    per_parent = chain.gain_mean(0 * centre + 1, immigrants=False)
    slope = survivor + per_parent.times_exp(tilt).value * arrival
    matrix = FourierMatrix.exponential_in_n(intercept, slope, window)
    return matrix, log_centre[..., 0], _poisson_cgf(per_parent, tilt) * window.offsets


def _with_negbin_gains(
    chain: ComponentChains,
    window: Window,
    tilt: ByStep,
    survivor: Spectrum,
    angle: Angles,
    gains: Window,
) -> tuple[FourierMatrix, ByStep, ByStepAndNode]:
    """The same, with Σₓ P(gains = x | n) exp((u + iθ)x) summed over a window of the gains.

    Its closed form has a pole, and includes a tail that would need a far greater length L.
    """
    assert chain.gain_size is not None
    mass = distributions.negative_binomial(
        chain.gain_mean(window.n)[..., None],
        chain.gain_size[..., None, None],
        WholeNumbers(gains.n[..., None, :]),
    ).times_exp((tilt[..., None] * gains.offsets + gains.log_weight)[..., None, :])
    log_scale = mass.peak()
    rows, phase = mass.times_exp(-log_scale).value, gains.n[..., None] * angle[..., None, :]
    total = jnp.maximum(lax.stop_gradient(rows).sum(-1, keepdims=True), 1)
    rows, log_scale = rows / total, log_scale + jnp.log(total)
    spectra = lax.complex(_matmul(rows, jnp.cos(phase)), _matmul(rows, jnp.sin(phase)))
    if chain.dynamics.parents == "none":
        matrix = FourierMatrix.exponential_in_n(0.0, survivor, window)
        matrix = matrix._replace(outer=matrix.outer * spectra)
    else:
        survivors = _exp(window.n[..., None] * survivor[..., None, :])
        matrix = FourierMatrix.unfactored(survivors * spectra)
    return matrix, tilt * gains.centre, log_scale[..., 0]


def _matmul(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)


@jax.custom_jvp
def _exp(z: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """By Euler's formula. XLA's own guards against overflow, and takes long to compile."""
    modulus = jnp.exp(z.real)
    return lax.complex(modulus * jnp.cos(z.imag), modulus * jnp.sin(z.imag))


_exp.defjvps(lambda tangent, result, _: tangent * result)
