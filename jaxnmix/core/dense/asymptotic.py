"""The asymptotic transition of Parker et al., their equation 5.

Survivors and gains are each taken to be normal, and the sum over survivors becomes an integral.
From a animals to b, with s = aω(1 - ω) and m = min(a, b):

    P = Normal(b; aω + γ, s + γ) · (Φ((m - μ + ½)/σ) - Φ((½ - μ)/σ))
    μ = (aωγ + (b - γ) s)/(s + γ),    σ² = sγ/(s + γ)
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core import distributions
from jaxnmix.core.arrivals import Arrivals
from jaxnmix.core.dense.transitions import arrivals_matrix
from jaxnmix.core.dynamics import DYNAMICS
from jaxnmix.core.logscale import LogScaled
from jaxnmix.core.parameters import NaturalValues
from jaxnmix.core.structure import Structure
from jaxnmix.errors import InputError

Matrix = Float[Array, "sites states states"]


def approximate(structure: Structure) -> Structure:
    """The same model, with the asymptotic transition in place of the exact one."""
    name = structure.dynamics.name
    if name not in _TRANSITIONS or structure.negbin_gains:
        what = "gains='negbin'" if name in _TRANSITIONS else f"dynamics={name!r}"
        raise InputError(
            "method='asymptotic' approximates binomial survival plus Poisson gains that do not "
            f"depend on N, as in 'constant' and 'notrend' dynamics, so it cannot serve {what}. "
            "Use method='exact'."
        )
    return replace(structure, dynamics=replace(DYNAMICS[name], approximation=_TRANSITIONS[name]))


def transition(arrivals: Arrivals, states: distributions.Range) -> LogScaled:
    """The matrix, with exact values wherever the paper prescribes them."""
    (stay, leave), gains = arrivals
    omega, loss, gamma = (part.value[:, None, None] for part in (stay, leave, gains))
    a, b = states.n[:, None], states.n
    smallest = float(jnp.finfo(a.dtype).tiny) ** 0.4
    # The normal distributions have no spread here, and the step is a single binomial or Poisson.
    degenerate = (a == 0) | (omega * loss < smallest**0.2) | (gamma < smallest**0.2)
    small_a = (2 * a < b - 0.25 * gamma) & (2 * a < 1.75 * gamma - b)
    survivors, spread, gamma = (
        jnp.where(degenerate, 1.0, part) for part in (a * omega, a * omega * loss, gamma)
    )
    log_density, share = _normal_parts(survivors, spread, gamma, jnp.minimum(a, b), b)
    is_exact = degenerate | small_a
    plain = jnp.where(is_exact, arrivals_matrix(arrivals, states), share)
    # Anything smaller has no finite second derivative of its logarithm.
    held = plain > smallest
    log = jnp.log(jnp.where(held, plain, 1.0)) + jnp.where(is_exact, 0.0, log_density)
    return LogScaled(log).or_zero(held)


def _normal_parts(
    survivors: Array, spread: Array, gamma: Array, most: Array, b: Array
) -> tuple[Matrix, Matrix]:
    """The log density of b, and the probability that its survivors number from 1 to `most`."""
    variance = spread + gamma
    surprise = b - (survivors + gamma)
    log_density = surprise**2 * (-0.5 / variance) - jnp.log(2 * math.pi * variance) / 2
    scale = lax.rsqrt(2 * spread * gamma / variance)
    low = (0.5 - survivors - surprise * (spread / variance)) * scale
    high = low + most * scale
    # The difference is taken in whichever tail keeps its digits.
    side = jnp.where(low > 0, 1.0, -1.0)
    share = side * (lax.erfc(side * low) - lax.erfc(side * high)) / 2
    return log_density, jnp.where(most == 0, 0.0, share)


def _matrix(name: str, rates: NaturalValues, states: distributions.Range) -> LogScaled:
    return transition(Arrivals.across(DYNAMICS[name], rates, jnp.ones((), int), 1), states)


# Named functions pickle, and stay equal to themselves so that compiled programs are found again.
def _constant(rates: NaturalValues, states: distributions.Range) -> LogScaled:
    return _matrix("constant", rates, states)


def _notrend(rates: NaturalValues, states: distributions.Range) -> LogScaled:
    return _matrix("notrend", rates, states)


_TRANSITIONS = {"constant": _constant, "notrend": _notrend}
