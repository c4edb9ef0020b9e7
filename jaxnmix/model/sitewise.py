"""A function with a row for each site, compiled once and run on the host's chunks of sites.

A program takes linear predictors and never a design matrix, so it depends on the model's structure
and on the shape of a chunk, and not on the formulas.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxnmix.core.chunks import bucket, chunk_size
from jaxnmix.core.compiling import LazyProgram
from jaxnmix.core.engines import Engine
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.model.devices import over_devices, placed
from jaxnmix.model.likelihood import Likelihood, rows_of
from jaxnmix.model.local import Coordinates, Layout, LocalDesign, Vector, engine_values, unflatten

# Above this many numbers in all, a program that takes just the directions needed repays itself.
_WORTH_SPECIALISING = 500_000


class Chunk(NamedTuple):
    # Repeats of the last site fill a short chunk, so that one program serves them all.
    sites: Int[np.ndarray, " filled"]
    unfilled: int
    design: LocalDesign
    survey: Survey
    # The design's directions, in groups of as many as the program takes at once.
    directions: list[Float[Array, "filled width predictors"]]


@dataclass(frozen=True)
class Program:
    """`function(structure, values, survey, *options)`, whose arrays have the sites first.

    With a `width`, it is also given that many directions after the survey, and returns a pair:
    its result, and an array of derivatives shaped (directions, sites, …).
    """

    function: Callable[..., Any]
    options: tuple[Hashable, ...]
    structure: Structure
    layout: Layout
    width: int = 0
    mesh: Mesh | None = None
    # About how many calls are to come.
    calls: float = field(default=1, compare=False, repr=False)

    def chunks(
        self,
        design: LocalDesign,
        survey: Survey,
        sites: Int[np.ndarray, " sites"],
        size: int,
        engine: Engine | None = None,
    ) -> Iterator[Chunk]:
        for first in range(0, len(sites), size):
            filled = sites[np.minimum(np.arange(first, first + size), len(sites) - 1)]
            own, count = design.take(filled), min(size, len(sites) - first)
            counts = rows_of(survey, filled, len(survey.y))
            counts = counts if engine is None else engine.tabulated(self.structure, counts)
            arrays = counts, self._grouped(own.directions, size)
            yield Chunk(filled, count, own, *placed(arrays, self.mesh))

    def _grouped(self, directions: np.ndarray, size: int) -> list[np.ndarray]:
        if not self.width:
            return []
        sites, local, predictors = directions.shape
        groups = max(math.ceil(local / self.width), 1)
        padded = np.zeros((sites, groups * self.width, predictors))
        padded[:, :local] = directions
        return [
            np.broadcast_to(part, (size, *part.shape[1:])) for part in np.split(padded, groups, 1)
        ]

    def __call__(self, chunk: Chunk, at: Coordinates) -> tuple[Any, Any]:
        """The result, still on its device, and the derivatives along all of the directions."""
        predictors = placed(chunk.design.predictors(at[chunk.sites]), self.mesh)
        with jax.enable_x64(True), _explaining_memory():
            result, *parts = self.on_device(chunk, predictors)
            if not parts:
                return jax.block_until_ready(result), None
            along = np.concatenate([np.asarray(part) for part in parts], 1)
        return result, along[:, : chunk.design.directions.shape[1]]

    def on_device(self, chunk: Chunk, predictors: Array) -> tuple[Any, ...]:
        """The result, and then the derivatives along each group of directions."""
        if not self.width:
            return (self._compiled(predictors, chunk.survey),)
        pairs = [self._compiled(predictors, chunk.survey, group) for group in chunk.directions]
        return pairs[0][0], *(along for _, along in pairs)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Any]:
        return functools.partial(_compile(self), calls=self.calls)


# A program takes hundreds of the 65,530 memory maps that Linux allows a process.
@functools.lru_cache(maxsize=48)
def _compile(program: Program) -> Callable[..., Any]:
    function, structure, layout = program.function, program.structure, program.layout

    def run(predictors: Array, survey: Survey, directions: Array | None = None) -> Any:
        values = engine_values(layout, predictors)
        if directions is None:
            return function(structure, values, survey, *program.options)
        by_parameter = unflatten(layout, jnp.swapaxes(directions, 0, 1))
        result, along = function(structure, values, survey, by_parameter, *program.options)
        return result, jnp.swapaxes(along, 0, 1)

    return LazyProgram(over_devices(run, program.mesh), program, program.mesh is not None)


@contextmanager
def _explaining_memory() -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
            raise
        raise MemoryError(
            f"The {jax.default_backend()} device ran out of memory. Memory grows as K², and for "
            "each site where a rate varies by site. Give a smaller K, simplify the formulas of "
            "gamma and omega, or free the device of other work. JAX_PLATFORMS=cpu uses the host."
        ) from error


class Sitewise:
    """`function(structure, values, survey, *options)`, which holds `work` numbers for each site.

    With `jacobian`, the result is the value and its Jacobian in the coefficients, on a last axis.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        likelihood: Likelihood,
        work: int,
        *options: Hashable,
        jacobian: bool = False,
        sites: Int[np.ndarray, " chosen"] | None = None,
        design: LocalDesign | None = None,
    ) -> None:
        self._design = design = design or LocalDesign.of(likelihood)
        self._sites = total = len(likelihood.survey.y)
        structure, width = likelihood.structure, 0
        if jacobian:
            is_slow, local = total * work > _WORTH_SPECIALISING, design.directions.shape[1]
            width = bucket(max(local, 1)) if is_slow else max(len(structure.parameters), 4)
            function, options = _with_derivatives, (function, *options)
        work *= 1 + width
        self._program = Program(function, options, structure, design.layout, width)
        chosen = np.arange(total) if sites is None else sites
        self._chunks = list(
            self._program.chunks(design, likelihood.survey, chosen, chunk_size(total, work))
        )

    def __call__(self, coefficients: Vector) -> Any:
        parts = [result for _, result in self.chunks(coefficients)]
        if len(parts) == 1:
            return parts[0]
        return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

    def chunks(self, coefficients: Vector) -> Iterator[tuple[Int[np.ndarray, " sites"], Any]]:
        """Each chunk's sites, and the result there."""
        return self.at(self._design.coordinates(coefficients, self._sites))

    def at(self, coordinates: Coordinates) -> Iterator[tuple[Int[np.ndarray, " sites"], Any]]:
        """Each chunk's sites and result, from the sites' own coordinates."""
        for chunk in self._chunks:
            result, along = self._program(chunk, coordinates)
            if along is not None:
                along = np.broadcast_to(along, (len(chunk.sites), *along.shape[1:]))
                result = result, chunk.design.jacobian(along)
            yield (
                chunk.sites[: chunk.unfilled],
                jax.tree.map(functools.partial(_rows, chunk.unfilled), result),
            )


def _rows(count: int, part: Array) -> np.ndarray:
    return np.broadcast_to(np.asarray(part)[:count], (count, *part.shape[1:]))


def _with_derivatives(
    structure: Structure,
    values: Values,
    survey: Survey,
    directions: Values,
    function: Callable[..., Array],
    *options: Hashable,
) -> tuple[Array, Array]:
    def along(direction: Values) -> tuple[Array, Array]:
        # Values that the sites share have directions that they share.
        own = {name: part[: len(values[name])] for name, part in direction.items()}
        return jax.jvp(lambda at: function(structure, at, survey, *options), (values,), (own,))

    return jax.vmap(along, out_axes=(None, 0))(directions)
