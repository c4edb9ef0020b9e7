"""The transition matrix of any dynamics over 0…K, in plain numbers and in logarithms."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxnmix.core import distributions
from jaxnmix.core.distributions import Range
from jaxnmix.core.dynamics import Dynamics
from jaxnmix.core.logscale import LOG_ZERO, LogScaled, Probability
from jaxnmix.core.parameters import NaturalValues, indexed

Matrix = Float[Array, "#sites states states"]
Rows = Float[Array, "*rows sites states"]

# Terms of a convolution in each turn of its loop. A GPU pays for every turn that it launches.
_CPU_TERMS, _GPU_TERMS = 4, 32
# Rows of a branching process's matrix that each matrix product adds.
_BLOCK = 16


def multiply(rows: Rows, matrix: Matrix) -> Rows:
    """Each site's rows times its matrix, in full precision on every device."""
    if matrix.shape[0] == 1:
        return jnp.matmul(rows, matrix[0], precision=lax.Precision.HIGHEST)
    return jnp.einsum("...sj,sjk->...sk", rows, matrix, precision=lax.Precision.HIGHEST)


def shift_up(rows: Rows) -> Rows:
    """rows[n - 1] at n."""
    return lax.pad(rows, jnp.zeros((), rows.dtype), [(0, 0, 0)] * (rows.ndim - 1) + [(1, -1, 0)])


def shift_down(rows: Rows) -> Rows:
    """rows[n + 1] at n."""
    return lax.pad(rows, jnp.zeros((), rows.dtype), [(0, 0, 0)] * (rows.ndim - 1) + [(-1, 1, 0)])


def skew(matrix: Matrix, fill: float = 0.0) -> Matrix:
    """Row s moved right by s places, which turns P(gains) into P(s survivors plus gains)."""
    *sites, _, size = matrix.shape
    matrix = jnp.broadcast_to(matrix, (*sites, size, size))
    padded = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, size)], constant_values=fill)
    flat = padded.reshape(*sites, -1)[..., : size * (2 * size - 1)]
    return flat.reshape(*sites, size, 2 * size - 1)[..., :size]


def _convolve(terms: int, first: Matrix, second: Matrix) -> Matrix:
    """Σₛ first[j, s] second[j, n - s], a few s at a time, so that memory grows only as K²."""
    starts, size = jnp.arange(0, first.shape[-1], terms), second.shape[-1]
    zeros = jnp.zeros((max(len(first), len(second)), first.shape[1], size), first.dtype)
    first = jnp.pad(first, ((0, 0), (0, 0), (0, terms)))
    second = jnp.pad(second, ((0, 0), (0, 0), (size + terms, 0)))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def part(start: Int[Array, ""]) -> Matrix:
        columns = lax.dynamic_slice_in_dim(first, start, terms, -1)
        shifted = lax.dynamic_slice_in_dim(second, size - start, size + terms, -1)
        products = (
            columns[..., s, None] * shifted[..., terms - s :][..., :size] for s in range(terms)
        )
        return functools.reduce(jnp.add, products)

    return lax.scan(lambda sum, s: (sum + part(s), None), zeros, starts)[0]


class Plain:
    """Arithmetic on plain numbers: fast, but small probabilities can underflow."""

    multiply = staticmethod(multiply)
    skew = staticmethod(skew)

    @staticmethod
    def convert(values: LogScaled) -> Matrix:
        return values.value

    @staticmethod
    def convolve(first: Matrix, second: Matrix) -> Matrix:
        """Row by row."""
        return lax.platform_dependent(
            first,
            second,
            cpu=functools.partial(_convolve, _CPU_TERMS),
            default=functools.partial(_convolve, _GPU_TERMS),
        )

    @staticmethod
    def compose(first: Matrix, second: Matrix) -> Matrix:
        return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)

    @staticmethod
    def where(condition: Array, first: Rows, second: Rows) -> Rows:
        return jnp.where(condition, first, second)


class Logarithmic:
    """The same arithmetic on logarithms: tens of times slower, and never out of range."""

    @staticmethod
    def convert(values: LogScaled) -> LogScaled:
        return values

    @staticmethod
    def skew(matrix: LogScaled) -> LogScaled:
        matrix = matrix.map(jnp.asarray)
        factor = None if matrix.factor is None else skew(matrix.factor, 1.0)
        return LogScaled(skew(matrix.log, LOG_ZERO), factor)

    @staticmethod
    def multiply(rows: LogScaled, matrix: LogScaled) -> LogScaled:
        return (rows[..., None] * matrix).sum(-2)

    @staticmethod
    def convolve(first: LogScaled, second: LogScaled) -> LogScaled:
        def row(pair: tuple[LogScaled, LogScaled]) -> LogScaled:
            return Logarithmic.multiply(pair[0], Logarithmic.skew(pair[1][:, None, :]))

        return _by_row(row, (first.map(jnp.asarray), second.map(jnp.asarray)))

    @staticmethod
    def compose(first: LogScaled, second: LogScaled) -> LogScaled:
        return _by_row(lambda row: Logarithmic.multiply(row, second), first.map(jnp.asarray))

    @staticmethod
    def where(condition: Array, first: LogScaled, second: LogScaled) -> LogScaled:
        return first.where(condition, second)


Semiring = Any  # Plain or Logarithmic


def _by_row(function: Callable[[Any], LogScaled], matrices: Any) -> LogScaled:
    """A few rows at a time, since all at once would take K³ of memory for each site."""
    rows = jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), matrices)
    result = lax.map(jax.checkpoint(function), rows, batch_size=8)
    return result.map(lambda part: jnp.swapaxes(part, 0, 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _binomial_plus_poisson(
    linear: bool, logit: Float[Array, " #sites"], log_mean: Float[Array, "#sites states 1"]
) -> Matrix:
    """P[j, n] = P(Binomial(j, ω) + Poisson(mⱼ) = n).

    Where mⱼ is `linear` in j, parents breed independently, so row j + b is row j convolved with the
    offspring of b parents. Each block of b rows is then the one before times a Toeplitz matrix.
    """
    size, dtype = log_mean.shape[1], log_mean.dtype

    def rows(mean: LogScaled) -> Matrix:
        parents = Range(mean.log.shape[1] - 1, dtype)
        survivors = distributions.thinning(Probability.from_logit(logit), parents).value
        return Plain.convolve(survivors, distributions.poisson(mean, Range(size - 1, dtype)).value)

    if not linear or size <= 2 * _BLOCK:
        return rows(LogScaled(log_mean))
    mean = jnp.exp(log_mean[:, : _BLOCK + 1])
    first = rows(LogScaled.of(mean.at[:, -1].set(jnp.maximum(mean[:, -1] - mean[:, 0], 0))))
    toeplitz = skew(first[:, -1:])
    blocks = lax.scan(
        lambda block, _: (Plain.compose(block, toeplitz), block),
        first[:, :-1],
        length=math.ceil(size / _BLOCK),
    )[1]
    return jnp.swapaxes(blocks, 0, 1).reshape(len(first), -1, size)[:, :size]


@_binomial_plus_poisson.defjvp
def _by_scores(
    linear: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Matrix, Matrix]:
    """dP = E(score | j, n) P, which takes K² where differentiating the convolution takes K³.

    The scores are gains - m and survivors - jω, and E(gains | j, n) P[j, n] = mⱼ P[j, n - 1].
    """
    (logit, log_mean), matrix = primals, _binomial_plus_poisson(linear, *primals)
    n, mean = jnp.arange(matrix.shape[-1], dtype=matrix.dtype), jnp.exp(log_mean)
    gains = mean * shift_up(matrix)
    by_survival = (n - n[:, None] * lax.logistic(logit)[:, None, None]) * matrix - gains
    return matrix, tangents[0][:, None, None] * by_survival + tangents[1] * (gains - mean * matrix)


def step_factors(
    dynamics: Dynamics, rates: NaturalValues, states: Range, semiring: Semiring
) -> tuple[Any, ...]:
    """Matrices whose product is P[j, n] = Σₛ Binomial(s; j, ω) P(n - s gains).

    The rates are shaped (sites,).
    """
    if dynamics.approximation is not None:
        return (semiring.convert(dynamics.approximation(rates, states)),)
    by_state, size = indexed(rates, (..., None, None)), len(states.n)
    gains = semiring.convert(dynamics.gain_mass(by_state, states.n[:, None], states))
    if not dynamics.survives:
        # Gains that depend on nobody have a single row, which stands for all of them.
        return (jax.tree.map(lambda part: jnp.broadcast_to(part, (len(part), size, size)), gains),)
    survivors = semiring.convert(distributions.thinning(rates["omega"], states))
    if dynamics.parents != "previous":
        return survivors, semiring.skew(gains)
    (stay, leave), mean = rates["omega"], dynamics.gain_mean(by_state, states.n[:, None])
    on_link_scale = stay.factor is None and mean.factor is None
    if semiring is Plain and on_link_scale and "gain_alpha" not in rates:
        return (_binomial_plus_poisson(dynamics.linear, stay.log - leave.log, mean.log),)
    return (semiring.convolve(survivors, gains),)


def powers(factors: tuple[Any, ...], gap_bits: int, semiring: Semiring) -> tuple[Any, ...]:
    """P, P², P⁴, … by repeated squaring, or just the factors of P if no gap exceeds 1."""
    if gap_bits == 1:
        return factors
    squares = [functools.reduce(semiring.compose, factors)]
    for _ in range(1, gap_bits):
        squares.append(semiring.compose(squares[-1], squares[-1]))
    return tuple(squares)


def advance(
    rows: Any,
    matrices: tuple[Any, ...],
    gaps: Int[Array, " #sites"],
    gap_bits: int,
    semiring: Semiring,
) -> Any:
    """rows · P^gap, from the `powers` that the binary digits of each site's gap pick."""
    for bit, matrix in enumerate(matrices):
        moved = semiring.multiply(rows, matrix)
        needed = (gaps[:, None] >> bit) & 1 == 1
        rows = moved if gap_bits == 1 else semiring.where(needed, moved, rows)
    return rows
