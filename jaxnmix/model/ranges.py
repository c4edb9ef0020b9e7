"""The range of N that each site's sum needs: the sums over it, its check, and widening it."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxnmix.core.chunks import chunk_size
from jaxnmix.core.dense import Dense
from jaxnmix.core.engines import NEGLIGIBLE, Engine, RangeCheck
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.errors import InputError
from jaxnmix.model.devices import map_in_threads
from jaxnmix.model.likelihood import Likelihood, shapes_of
from jaxnmix.model.local import Layout, LocalDesign, Square, Vector, engine_values, flatten
from jaxnmix.model.sitewise import Chunk, Program, Sitewise, width_for

Sites = Int[np.ndarray, " chosen"]

_MEMORY_LIMIT = 8e9
# Arrays alive at once while a Hessian is computed, for each one that the value needs.
_ARRAYS = 12
# Numbers held for one chunk. A CPU wants them in its cache, and a GPU wants enough to be busy.
_CPU_CHUNK, _GPU_CHUNK = 2**18, 2**24
# Evaluations × directions × numbers held, below which a large program is best left unoptimised.
_WORTH_OPTIMISING = 5e7
# The columns of a site's row of results: its log-likelihood, its RangeCheck, and its gradient.
_CHECK, _GRADIENT = slice(1, 6), slice(6, None)


class Total(NamedTuple):
    """The log-likelihood and its derivatives in the coefficients, summed over sites."""

    value: float
    gradient: Vector
    hessian: Square
    check: RangeCheck


class BySite(NamedTuple):
    """Each site's log-likelihood, and its derivatives in that site's coordinates z."""

    value: Float[np.ndarray, " sites"]
    gradient: Float[np.ndarray, "sites local"]
    hessian: Float[np.ndarray, "sites local local"]
    check: RangeCheck


@dataclass(frozen=True, eq=False)
class Ranges:
    """A likelihood on the host, with an engine for each site.

    Only the sites that need a wider range get one, so a few large counts do not slow the rest.
    """

    likelihood: Likelihood
    design: LocalDesign
    # How many times each site counts.
    frequencies: Float[np.ndarray, " sites"]
    groups: Mapping[Engine, Sites]
    # The user's K. Sums may stop short of it where the rest is negligible, and never pass it.
    ceiling: int | None = None
    mesh: Mesh | None = None
    # About how many evaluations are to come.
    evaluations: int = 25
    # Engines that were in use before, which stand in for new ones where they can.
    compiled: frozenset[Engine] = frozenset()

    @staticmethod
    def of(likelihood: Likelihood, frequencies: np.ndarray | None = None, **more: Any) -> "Ranges":
        """With the likelihood's own engine at every site."""
        frequencies = np.ones(len(likelihood.survey.y)) if frequencies is None else frequencies
        groups = {likelihood.engine: np.flatnonzero(frequencies)}
        return Ranges(likelihood, LocalDesign.of(likelihood), frequencies, groups, **more)

    def with_engine(self, engine: Engine) -> "Ranges":
        check_memory(replace(self.likelihood, engine=engine))
        return self._regrouped({engine: np.flatnonzero(self.frequencies)})

    def _regrouped(self, groups: Mapping[Engine, Sites]) -> "Ranges":
        return replace(self, groups=groups, compiled=self.compiled | set(self.groups))

    def only(self, kept: Bool[np.ndarray, " sites"]) -> "Ranges":
        groups = {engine: own[kept[own]] for engine, own in self.groups.items() if kept[own].any()}
        return replace(self, frequencies=self.frequencies * kept, groups=groups)

    @property
    def widest(self) -> Engine:
        """One engine that holds every site's N."""
        engine = max(self.groups, key=lambda engine: engine.bound or math.inf)
        return engine if engine.bound is None else Dense(engine.bound)

    def values(self, coefficients: Vector) -> Values:
        design = self.design
        return engine_values(design.layout, design.predictors(coefficients, len(self.frequencies)))

    def total(self, coefficients: Vector) -> Total:
        def part(pair: tuple[Program, Chunk]) -> tuple[np.ndarray, Vector, Square]:
            program, chunk = pair
            (rows, _), products = program(chunk, coefficients)
            rows, frequencies = np.asarray(rows), self.frequencies[chunk.sites]
            frequencies[chunk.unfilled :] = 0
            # Once a site fails nothing else is used, so the warnings of its NaNs are noise.
            with np.errstate(all="ignore"):
                gradient, hessian = chunk.design.total(rows[:, _GRADIENT], products, frequencies)
            return rows[: chunk.unfilled, : _CHECK.stop], gradient, hessian

        # Devices that exchange results must all take the chunks in one order.
        spread: Callable[..., Any] = map_in_threads if self.mesh is None else map
        rows, gradients, hessians = zip(*spread(part, self._chunks), strict=True)
        by_site = self._in_order(rows)
        value = float(self.frequencies @ by_site[:, 0])
        return Total(value, np.sum(gradients, 0), np.sum(hessians, 0), _unpacked(by_site))

    def by_site(self, coefficients: Vector) -> BySite:
        def part(pair: tuple[Program, Chunk]) -> tuple[np.ndarray, np.ndarray]:
            program, chunk = pair
            (rows, _), products = program(chunk, coefficients)
            rows = np.asarray(rows)
            with np.errstate(all="ignore"):
                along = chunk.design.projected(np.hstack([rows[:, None, _GRADIENT], products]))
            return rows[: chunk.unfilled, : _CHECK.stop], along[: chunk.unfilled]

        rows, along = map(self._in_order, zip(*map_in_threads(part, self._chunks), strict=True))
        return BySite(
            rows[:, 0], along[:, 0], (along[:, 1:] + along[:, 1:].mT) / 2, _unpacked(rows)
        )

    def third_derivatives(
        self, coefficients: Vector, directions: Float[np.ndarray, "sites count local"]
    ) -> Float[np.ndarray, "sites local"]:
        """The gradient of Σ dᵀ(∇²ℓ)d over each site's directions d, in its coordinates z.

        Where sites share a value, one of them carries the sum of their gradients in it.
        """

        def part(pair: tuple[Program, Chunk]) -> np.ndarray:
            usual, chunk = pair
            options, width = usual.options[:2], directions.shape[1]
            program = replace(usual, function=_third_derivatives, options=options, width=width)
            own = directions[chunk.sites] @ chunk.design.directions
            own[chunk.unfilled :] = 0
            gradient, _ = program(chunk._replace(directions=[own]), coefficients)
            return chunk.design.projected(np.asarray(gradient)[:, None])[: chunk.unfilled, 0]

        return self._in_order(map_in_threads(part, self._chunks))

    def _in_order(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        by_site = np.zeros((len(self.frequencies), *parts[0].shape[1:]))
        by_site[self._order] = np.concatenate(parts)
        return by_site

    @property
    def fills_every_core(self) -> bool:
        return self.mesh is not None or len(self._chunks) > 1

    def posteriors(self, coefficients: Vector) -> Iterator[tuple[Sites, Any, Any, RangeCheck]]:
        """By chunks: the sites, values of N, P(N | counts), and the check of their range."""
        for engine, sites in self.groups.items():
            if not engine.derivatives_give_posterior:
                for own, (n, mass) in self.sitewise(_posterior, engine, sites).chunks(coefficients):
                    lost = np.isnan(mass).any((1, 2))
                    yield own, n, mass, RangeCheck.unbounded((np.zeros(len(own)), lost))  # type: ignore[arg-type]
                continue
            for program, chunk in self._chunks_of(engine, sites):
                one_call = chunk._replace(directions=chunk.directions[:1])
                rows, mass = (
                    np.asarray(a)[: chunk.unfilled] for a in program(one_call, coefficients)[0]
                )
                mass = np.broadcast_to(mass, (len(mass), chunk.survey.y.shape[1], mass.shape[2]))
                n = np.broadcast_to(np.arange(mass.shape[2], dtype=float), mass.shape)
                yield chunk.sites[: chunk.unfilled], n, mass, _unpacked(rows)

    def sitewise(self, function: Callable[..., Any], engine: Engine, sites: Sites) -> Sitewise:
        """`function(structure, values, survey, engine)`, which takes the work of a posterior."""
        work = engine.posterior_work(*shapes_of(self.likelihood))
        return Sitewise(function, self.likelihood, work, engine, sites=sites)

    def each_site(self, function: Callable[..., Any], coefficients: Vector) -> Any:
        """`function(structure, values, survey)`, which takes the work of an evaluation."""
        work = self.widest.work(*shapes_of(self.likelihood))
        return Sitewise(function, self.likelihood, work)(coefficients)

    def tail(self, check: RangeCheck) -> float:
        """The posterior mass beyond the ranges, over all sites."""
        return float(self.frequencies @ check.tail)

    def widened(self, coefficients: Vector, check: RangeCheck) -> "Ranges | None":
        """With better engines for the sites that need them, or None if there are none to give."""
        short = np.asarray(check.failed)
        if not short.any():
            if self.tail(check) <= NEGLIGIBLE:
                return None
            short = check.tail > NEGLIGIBLE / 10 / self.frequencies.sum()
        structure, values = self.likelihood.structure, self.values(coefficients)
        engines = np.empty(len(short), object)
        for engine, sites in self.groups.items():
            engines[sites] = engine
            if not len(moving := sites[short[sites]]):
                continue
            own = jax.tree.map(lambda part, moving=moving: part[moving], check)
            with jax.enable_x64(True):
                wider = engine.widened(structure, values, self.likelihood.survey, own, self.ceiling)
            if wider is None or not fits_in_memory(replace(self.likelihood, engine=wider)):
                continue
            if wider.bound is None:
                # Its cost does not grow with N, and each further engine has to be compiled.
                return self.with_engine(wider)
            covering = (other for other in {*self.groups, *self.compiled} if other.covers(wider))
            wider = min(covering, key=lambda other: other.bound or 0, default=wider)
            engines[sites if len(sites) <= self._chunk_size(wider) else moving] = wider
        if all((engines[sites] == engine).all() for engine, sites in self.groups.items()):
            return None
        found = dict.fromkeys(engines[np.flatnonzero(self.frequencies)])
        return self._regrouped({engine: np.flatnonzero(engines == engine) for engine in found})

    def cross_check(self) -> "Ranges | None":
        """Wider ranges to compare values with, if some N escapes the engines' own checks."""
        structure, survey, groups = self.likelihood.structure, self.likelihood.survey, {}  # type: ignore[var-annotated]
        for engine, sites in self.groups.items():
            wider = engine.cross_check(structure, survey, self.ceiling) or engine
            groups[wider] = np.append(groups.get(wider, sites[:0]), sites)
        return None if set(groups) == set(self.groups) else replace(self, groups=groups)

    def _width(self, engine: Engine) -> int:
        work = len(self.frequencies) * engine.work(*shapes_of(self.likelihood))
        return width_for(self.likelihood.structure, self.design, work)

    def _chunk_size(self, engine: Engine) -> int:
        shapes, devices = shapes_of(self.likelihood), 1 if self.mesh is None else self.mesh.size
        work = engine.work(*shapes) + ((engine.bound or 0) + 1) * self._width(engine)
        budget = _CPU_CHUNK if jax.default_backend() == "cpu" else _GPU_CHUNK
        # What the sites share is built anew for each chunk, so a chunk must be worth that.
        budget = max(budget, 4 * engine.shared_work(*shapes))
        return devices * chunk_size(math.ceil(len(self.frequencies) / devices), work, budget)

    def _chunks_of(self, engine: Engine, sites: Sites) -> list[tuple[Program, Chunk]]:
        likelihood, width = self.likelihood, self._width(engine)
        work = (
            self.evaluations * len(self.frequencies) * width * engine.work(*shapes_of(likelihood))
        )
        optimise = engine.bound is not None or work > _WORTH_OPTIMISING
        layout, keeps_posterior = self.design.layout, self.mesh is None
        options = engine, layout, keeps_posterior
        program = Program(
            _derivatives, options, likelihood.structure, layout, width, optimise, self.mesh
        )
        size = self._chunk_size(engine)
        return [(program, c) for c in program.chunks(self.design, likelihood.survey, sites, size)]

    @functools.cached_property
    def _chunks(self) -> list[tuple[Program, Chunk]]:
        return [pair for group in self.groups.items() for pair in self._chunks_of(*group)]

    @functools.cached_property
    def _order(self) -> Sites:
        return np.concatenate(list(self.groups.values()))


def _derivatives(
    structure: Structure,
    values: Values,
    survey: Survey,
    directions: Values,
    engine: Engine,
    layout: Layout,
    keeps_posterior: bool,
) -> tuple[tuple[Float[Array, "sites numbers"], Array | None], Array]:
    """One row for each site, since each transfer from the device has a fixed cost."""
    found = engine.derivatives(structure, values, survey, directions)
    gradient, products, check = (
        flatten(layout, found.gradient),
        flatten(layout, found.products),
        found.check,
    )
    broken = ~check.finite | ~jnp.isfinite(gradient.sum(1) + products.sum((0, 2)))
    columns = found.loglik, broken, check.inaccurate, check.last_states, check.mean, gradient
    return (jnp.column_stack(columns), found.posterior if keeps_posterior else None), products


def _third_derivatives(
    structure: Structure,
    values: Values,
    survey: Survey,
    directions: Values,
    engine: Engine,
    layout: Layout,
) -> tuple[Float[Array, "sites predictors"], Array]:
    def curvature(at: Values) -> Any:
        products = engine.derivatives(structure, at, survey, directions).products
        return sum(jnp.vdot(products[name], directions[name]) for name in directions)

    sites = len(survey.y)
    gradient = {
        name: jnp.pad(part, [(0, sites - len(part))] + [(0, 0)] * (part.ndim - 1))
        for name, part in jax.grad(curvature)(values).items()
    }
    return flatten(layout, gradient), jnp.zeros((0, sites))


def _unpacked(rows: Float[np.ndarray, "sites numbers"]) -> RangeCheck:
    check: Any = rows[:, _CHECK]
    return RangeCheck(check[:, 0] == 0, check[:, 1] != 0, check[:, 2:4], check[:, 4])


def _posterior(structure: Structure, values: Values, survey: Survey, engine: Engine) -> Any:
    return engine.posterior(structure, values, survey)


def _memory(likelihood: Likelihood) -> int:
    """The bytes that a Hessian needs, even with one site at a time."""
    engine, shapes = likelihood.engine, shapes_of(likelihood)
    return 8 * _ARRAYS * (engine.work(*shapes) + engine.shared_work(*shapes))


def fits_in_memory(likelihood: Likelihood) -> bool:
    return _memory(likelihood) <= _MEMORY_LIMIT


def check_memory(likelihood: Likelihood) -> None:
    if not fits_in_memory(likelihood):
        K = likelihood.K
        what = "The windows on N" if K is None else f"Summing over N = 0…{K:,}"
        has_windows = K is not None and likelihood.structure.allows_windows
        cure = "leave K out so that windows can be used, " if has_windows else ""
        raise InputError(
            f"{what} would need about {_memory(likelihood) / 1e9:,.0f} GB of memory, and the limit "
            f"is {_MEMORY_LIMIT / 1e9:.0f} GB. Check the largest counts, {cure}or try method='mvn'."
        )
