"""The sizes of the windows, which must be fixed before a program is compiled."""

import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxnmix.core.compiling import quick_jit
from jaxnmix.core.logscale import LOG_ZERO
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows.frames import Spread, Spreads, spreads_of
from jaxnmix.core.windows.saddle import find_saddle
from jaxnmix.core.windows.sweep import Mesh
from jaxnmix.core.windows.timeline import steps_per_unit, timeline_of

# Room for the parameters to move, and for the coarser pass that checks the result.
_SPARE = 1.4


def is_regular(structure: Structure) -> bool:
    """Whether N is never more skewed than a Poisson count, so that the usual sizes suit it."""
    return structure.poisson_arrivals and structure.mixture.name != "negbin"


def next_side(side: float) -> int:
    """The next size in a short list, so that similar problems share compiled programs."""
    if side <= 10:
        return 10
    step = 2 ** (int(math.log2(side)) - 2)
    return step * math.ceil(side / step)


def most_steps(structure: Structure, survey: Survey) -> int:
    lengths = 1 if structure.poisson_arrivals else np.asarray(survey.gaps)
    return int((np.asarray(survey.moves) * lengths).sum(1).max()) * steps_per_unit(structure)


def sizes(structure: Structure, values: Values, survey: Survey, windows: Mesh) -> tuple[int, int]:
    """The side of a window of N, and the nodes of a window of gains."""
    steps = most_steps(structure, survey)
    spreads, found = jax.tree.map(np.asarray, _spreads(structure, values, survey, steps))
    # Sites with no counts add nothing, however wide their N may be.
    counted = np.resize(~np.isnan(survey.y).all((1, 2)), len(found))
    spreads = jax.tree.map(lambda part: part[counted & found], spreads)
    predictions = jax.tree.map(lambda part: part[:, 1:], spreads.prediction)
    nodes = max(_nodes_needed(spread, windows.depth) for spread in (spreads.abundance, predictions))
    gain_nodes = windows.gain_nodes
    if structure.negbin_gains and steps:
        gains = jax.tree.map(lambda part: part[:, 1:], spreads.gains)
        gain_nodes = next_side(math.sqrt(_nodes_needed(gains, windows.depth))) ** 2
    return next_side(math.sqrt(nodes)), gain_nodes


@functools.partial(quick_jit, optimise=False, static_argnums=(0, 3))
def _spreads(
    structure: Structure, values: Values, survey: Survey, steps: int
) -> tuple[Spreads, Bool[Array, " chains"]]:
    line = timeline_of(structure, values, survey, steps)
    saddle = find_saddle(line)
    return spreads_of(line, saddle), saddle.found & (line.constant.log > LOG_ZERO / 2)


def _nodes_needed(spread: Spread, depth: float) -> float:
    """The width over the longest stride that resolves a negative binomial of the same moments.

    A stride h errs by the characteristic function at 2π/h, whose size for variance d times the
    mean m is (1 + 4d (d - 1) sin²(θ/2))^(-m/2(d - 1)). It falls slowly if there is mass near 0.
    """
    with np.errstate(all="ignore"):
        surplus = np.maximum(spread.variance / np.maximum(spread.excess, 0.05) - 1, 1e-9)
        size = spread.variance / (surplus * (1 + surplus))
        sine = np.sqrt(np.expm1(1.5 * depth / size) / (4 * surplus * (1 + surplus)))
        stride = np.maximum(np.floor(np.pi / np.arcsin(np.minimum(sine, 1)) / 1.5), 1)
        nodes = spread.width(depth) / stride
    # A Poisson count peaks at 95 nodes, just before a stride of 2 resolves it.
    needed = float(np.max(nodes, where=np.isfinite(nodes), initial=0))
    return needed * (_SPARE if needed > 100 else 1)
