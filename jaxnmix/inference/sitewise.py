"""Functions of the coefficients with a row for each site, compiled whole and run in chunks."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxnmix.core.compiling import quick_jit
from jaxnmix.estimation.objective import Vector, bare
from jaxnmix.model.likelihood import Likelihood, inputs, split
from jaxnmix.model.problem import Problem

# The most numbers in the largest array of one chunk.
_CHUNK_NUMBERS = 2**22
# Below this many numbers, optimising a program takes longer than it saves.
_BRIEF = 2**17
# The log of a gain that is too small to make a population grow.
_FEW_GAINS = -5.0


class Sitewise:
    """`function(structure, values, survey, *options)`, which holds `work` numbers for each site.

    With `slopes`, the result is the value and its Jacobian in the coefficients, on a last axis.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        likelihood: Likelihood,
        work: int,
        *options: Hashable,
        slopes: bool = False,
    ) -> None:
        self._likelihood, self._sites = bare(likelihood), len(likelihood.survey.y)
        work *= 1 + slopes * sum(likelihood.sizes.values())
        chunks = math.ceil(self._sites / max(_CHUNK_NUMBERS // work, 1))
        self._size = math.ceil(self._sites / chunks)
        self.firsts = range(0, self._sites, self._size)
        self._program = _program(function, options, slopes, work * self._sites < _BRIEF)

    def __call__(self, coefficients: Vector) -> Any:
        parts = [result for _, result in self.chunks(coefficients)]
        if len(parts) == 1:
            return parts[0]
        return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

    def chunks(self, coefficients: Vector) -> Iterator[tuple[slice, Any]]:
        return (self.chunk(first, coefficients) for first in self.firsts)

    def chunk(self, site: int, coefficients: Vector) -> tuple[slice, Any]:
        """The chunk that holds this site: its rows, and the result there."""
        first = site - site % self._size
        count, likelihood = min(self._size, self._sites - first), self._likelihood
        if self._size < self._sites:
            # Repeats of the last site fill the last chunk, so that one program serves them all.
            likelihood = likelihood.take(first + np.arange(self._size).clip(max=count - 1))
        with jax.enable_x64(True):
            result = self._program(likelihood, coefficients)

        def rows(part: Array) -> np.ndarray:
            return np.broadcast_to(np.asarray(part)[:count], (count, *part.shape[1:]))

        return slice(first, first + count), jax.tree.map(rows, result)


@functools.cache
def _program(
    function: Callable[..., Any], options: tuple[Hashable, ...], slopes: bool, brief: bool
) -> Callable[..., Any]:
    def program(likelihood: Likelihood, coefficients: Float[Array, " coefficients"]) -> Any:
        def twice(at: Array) -> tuple[Any, Any]:
            arrays = inputs(likelihood, split(likelihood, at))
            return (function(likelihood.structure, *arrays, *options),) * 2

        if slopes:
            return jax.jacfwd(twice, has_aux=True)(coefficients)[::-1]
        return twice(coefficients)[0]

    return quick_jit(program, brief)


def followed(problem: Problem) -> Likelihood:
    """The exact model, with every site followed to the last period.

    Where a covariate of gamma is missing, N is never reported, and must not outgrow the range.
    """
    likelihood = problem.likelihood
    predictors = dict(likelihood.predictors)
    if (design := problem.designs.get("gamma")) is not None and design.missing.any():
        offset: Any = np.where(design.missing, _FEW_GAINS, design.offset)
        predictors["gamma"] = replace(predictors["gamma"], offset=offset)
    return replace(likelihood, predictors=predictors, survey=replace(likelihood.survey, whole=True))
