"""One step of any dynamics as matrices over 0…K, in plain numbers and in logarithms."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxnmix.core import laws
from jaxnmix.core.dynamics import Dynamics
from jaxnmix.core.parameters import Decoded, rearranged
from jaxnmix.core.weights import LOG_ZERO, Weight

Matrix = Float[Array, "#sites states states"]
Rows = Float[Array, "*rows sites states"]


def multiply(rows: Rows, matrix: Matrix) -> Rows:
    """Each site's rows times its matrix, in full precision on every device."""
    if matrix.shape[0] == 1:
        return jnp.matmul(rows, matrix[0], precision=lax.Precision.HIGHEST)
    return jnp.einsum("...sj,sjk->...sk", rows, matrix, precision=lax.Precision.HIGHEST)


def skew(matrix: Matrix, fill: float = 0.0) -> Matrix:
    """Move row c to the right by c places, so that gains become totals."""
    *sites, _, size = matrix.shape
    matrix = jnp.broadcast_to(matrix, (*sites, size, size))
    padded = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, size)], constant_values=fill)
    flat = padded.reshape(*sites, -1)[..., : size * (2 * size - 1)]
    return flat.reshape(*sites, size, 2 * size - 1)[..., :size]


def _skew_weights(matrix: Weight) -> Weight:
    matrix = matrix.map(jnp.asarray)
    factor = None if matrix.factor is None else skew(matrix.factor, 1.0)
    return Weight(skew(matrix.log, LOG_ZERO), factor)


def _convolve_in_a_loop(first: Matrix, second: Matrix) -> Matrix:
    size = first.shape[-1]
    padded = jnp.pad(second, ((0, 0), (0, 0), (size, 0)))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def term(count: Int[Array, ""]) -> Matrix:
        column = lax.dynamic_slice_in_dim(first, count, 1, -1)
        return column * lax.dynamic_slice_in_dim(padded, size - count, size, -1)

    return lax.scan(
        lambda total, c: (total + term(c), None), jnp.zeros_like(first), jnp.arange(size)
    )[0]


def _convolve_at_once(first: Matrix, second: Matrix) -> Matrix:
    return (first[..., None] * skew(second[..., None, :])).sum(-2)


class Plain:
    """Arithmetic on plain numbers: fast, but small probabilities can underflow."""

    multiply = staticmethod(multiply)
    skew = staticmethod(skew)

    @staticmethod
    def convert(weights: Weight) -> Matrix:
        return weights.value

    @staticmethod
    def convolve(first: Matrix, second: Matrix) -> Matrix:
        """Row by row. A GPU prefers one large operation to a long loop."""
        pair = jnp.broadcast_arrays(first, second)
        return lax.platform_dependent(*pair, cpu=_convolve_in_a_loop, default=_convolve_at_once)

    @staticmethod
    def compose(first: Matrix, second: Matrix) -> Matrix:
        return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)

    @staticmethod
    def where(condition: Array, first: Rows, second: Rows) -> Rows:
        return jnp.where(condition, first, second)


class Logarithmic:
    """The same arithmetic on logarithms: tens of times slower, and never out of range."""

    skew = staticmethod(_skew_weights)

    @staticmethod
    def convert(weights: Weight) -> Weight:
        return weights

    @staticmethod
    def multiply(rows: Weight, matrix: Weight) -> Weight:
        return (rows[..., None] * matrix).sum(-2)

    @staticmethod
    def convolve(first: Weight, second: Weight) -> Weight:
        def row(pair: tuple[Weight, Weight]) -> Weight:
            return Logarithmic.multiply(pair[0], _skew_weights(pair[1][:, None, :]))

        return _by_row(row, (first.map(jnp.asarray), second.map(jnp.asarray)))

    @staticmethod
    def compose(first: Weight, second: Weight) -> Weight:
        return _by_row(lambda row: Logarithmic.multiply(row, second), first.map(jnp.asarray))

    @staticmethod
    def where(condition: Array, first: Weight, second: Weight) -> Weight:
        return first.where(condition, second)


Arithmetic = Any  # Plain or Logarithmic


def _by_row(function: Callable[[Any], Weight], matrices: Any) -> Weight:
    """A few rows at a time, since all at once would take K³ of memory for each site."""
    rows = jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), matrices)
    result = lax.map(jax.checkpoint(function), rows, batch_size=8)
    return result.map(lambda part: jnp.swapaxes(part, 0, 1))


def factors(
    dynamics: Dynamics, rates: Decoded, states: laws.Range, arithmetic: Arithmetic
) -> tuple[Any, ...]:
    """Matrices whose product is the one-step matrix, from rates shaped (sites,)."""
    if dynamics.approximation is not None:
        return (arithmetic.convert(dynamics.approximation(rates, states)),)
    spread = rearranged(rates, (..., None, None))
    gains = arithmetic.convert(dynamics.gain_mass(spread, states.n[:, None], states))
    if not dynamics.survives:
        # Gains that depend on nobody have a single row, which stands for all of them.
        size = states.K + 1
        return (jax.tree.map(lambda part: jnp.broadcast_to(part, (len(part), size, size)), gains),)
    survival = arithmetic.convert(laws.thinning(rates["omega"], states))
    if dynamics.parents == "previous":
        return (arithmetic.convolve(survival, gains),)
    return survival, arithmetic.skew(gains)


def squares(matrices: tuple[Any, ...], gap_bits: int, arithmetic: Arithmetic) -> tuple[Any, ...]:
    """The step's matrix to the powers 1, 2, 4, …, or just its factors if no gap exceeds 1."""
    if gap_bits == 1:
        return matrices
    powers = [functools.reduce(arithmetic.compose, matrices)]
    for _ in range(1, gap_bits):
        powers.append(arithmetic.compose(powers[-1], powers[-1]))
    return tuple(powers)


def advance(
    rows: Any,
    matrices: tuple[Any, ...],
    gaps: Int[Array, " #sites"],
    gap_bits: int,
    arithmetic: Arithmetic,
) -> Any:
    """Carry rows across each site's gap, by the matrices that `squares` gives."""
    for bit, matrix in enumerate(matrices):
        moved = arithmetic.multiply(rows, matrix)
        needed = (gaps[:, None] >> bit) & 1 == 1
        rows = moved if gap_bits == 1 else arithmetic.where(needed, moved, rows)
    return rows
