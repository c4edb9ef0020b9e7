"""The log-likelihood and its derivatives on the host, summed over chunks of distinct sites."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxnmix.core.engines import Engine
from jaxnmix.estimation.programs import Care, curvature_program
from jaxnmix.estimation.sharding import placed
from jaxnmix.estimation.threads import map_in_threads
from jaxnmix.model.likelihood import Likelihood
from jaxnmix.model.ranges import bucket, check_memory, site_work

Vector = Float[np.ndarray, " coefficients"]
Square = Float[np.ndarray, "coefficients coefficients"]

# Numbers held for one chunk. A CPU wants them in its cache, and a GPU wants enough to be busy.
_CPU_CHUNK, _GPU_CHUNK = 2**18, 2**24
# Below this many sites, a new shape's compilation costs more than repeated sites do.
_FEW_SITES = 128


class Point(NamedTuple):
    at: Vector
    value: float
    gradient: Vector
    hessian: Square
    # Whether some site's value may have lost accuracy.
    doubtful: bool
    occupancy: Float[np.ndarray, " states"]

    @staticmethod
    def unpacked(at: Vector, numbers: Float[np.ndarray, " numbers"]) -> "Point":
        size = len(at)
        end = 1 + size + size**2
        value = float(numbers[0]) if np.isfinite(numbers[:end]).all() else -math.inf
        hessian = numbers[1 + size : end].reshape(size, size)
        return Point(
            at, value, numbers[1 : 1 + size], hessian, numbers[end] != 0, numbers[end + 1 :]
        )


@dataclass(frozen=True, eq=False)
class Objective:
    """Call it with coefficients, inside a float64 scope."""

    likelihood: Likelihood
    # How many times each site counts.
    copies: Float[np.ndarray, " sites"]
    mesh: Mesh | None = None
    care: Care = Care.SCALED
    # Whether it will run too little to repay optimised machine code, which is slow to compile.
    brief: bool = False

    def __call__(self, at: Vector) -> Point:
        program = curvature_program(self.care, self.mesh, self.brief)

        def evaluate(chunk: Any) -> np.ndarray:
            return np.asarray(program(*chunk, at))

        # Devices that exchange sums must all take the chunks in one order.
        spread = map_in_threads if self.mesh is None else map
        return Point.unpacked(at, functools.reduce(np.add, spread(evaluate, self._chunks)))

    def at_each(self, points: list[Vector]) -> list[Point]:
        """Side by side, where one evaluation cannot keep every core busy."""
        if self.mesh is None and len(self._chunks) == 1:
            return map_in_threads(self, points)
        return [self(at) for at in points]

    def with_engine(self, engine: Engine) -> "Objective":
        likelihood = replace(self.likelihood, engine=engine)
        check_memory(likelihood)
        return replace(self, likelihood=likelihood)

    def distinct(self) -> "Objective":
        """The same function, with sites that have the same data computed once."""
        sites = len(self.copies)
        if sites < _FEW_SITES:
            return self
        leaves = jax.tree.leaves(bare(self.likelihood))
        rows = np.hstack([part.reshape(sites, -1) for part in leaves if len(part) == sites])
        keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        size = bucket(len(first) - 1) + 1
        if size > 0.8 * sites:
            return self
        return self._of_sites(*_filled(first, np.bincount(kind, self.copies), size))

    def sample(self, sites: int) -> "Objective":
        """About this many sites, drawn at random, in chunks of the same shape."""
        size = self.chunk_size * math.ceil(sites / self.chunk_size)
        if 2 * size > len(self.copies):
            return self
        chosen = np.random.default_rng(0).choice(len(self.copies), size, replace=False)
        return self._of_sites(chosen, self.copies[chosen])

    @functools.cached_property
    def chunk_size(self) -> int:
        likelihood, sites = self.likelihood, len(self.copies)
        states = (likelihood.K or 0) + 1
        work = site_work(likelihood) + states * sum(likelihood.sizes.values())
        if self.care != Care.SCALED:
            work += states**2
        budget = _CPU_CHUNK if jax.default_backend() == "cpu" else _GPU_CHUNK
        devices = 1 if self.mesh is None else self.mesh.size
        # A step's matrix is built anew for each chunk, so a chunk must be worth at least that.
        most = 2 ** int(math.log2(max(max(budget, 4 * states**2) // work, 1))) * devices
        chunks = math.ceil(sites / most)
        return most if chunks > 4 else devices * math.ceil(sites / chunks / devices)

    def _of_sites(self, sites: Int[np.ndarray, " sites"], copies: np.ndarray) -> "Objective":
        return replace(self, likelihood=self.likelihood.take(sites), copies=copies)

    @functools.cached_property
    def _chunks(self) -> list[Any]:
        likelihood, size = bare(self.likelihood), self.chunk_size
        chunks = []
        for first in range(0, len(self.copies), size):
            sites = np.arange(first, min(first + size, len(self.copies)))
            sites, copies = _filled(sites, self.copies[sites], size)
            chunks.append(placed((likelihood.take(sites), copies), self.mesh))
        return chunks


def _filled(sites: np.ndarray, copies: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `size`, with repeats of the last site that count for nothing."""
    spare = size - len(sites)
    return np.append(sites, np.full(spare, sites[-1])), np.append(copies, np.zeros(spare))


def bare(likelihood: Likelihood) -> Likelihood:
    """Without the arrays that its value does not depend on."""
    nothing: Any = None
    predictors = {name: replace(p, used=nothing) for name, p in likelihood.predictors.items()}
    return replace(
        likelihood, predictors=predictors, bases=dict.fromkeys(likelihood.bases, nothing)
    )
