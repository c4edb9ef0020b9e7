"""The one way in which the host evaluates a likelihood, with a range of N that it widens.

It works in rows. A row is a site, or a site in one period where the periods are independent.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxnmix.core.chunks import bucket, chunk_size
from jaxnmix.core.engines import NEGLIGIBLE, Engine, RangeCheck
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.model.devices import map_in_threads
from jaxnmix.model.likelihood import Likelihood, check_memory, fits_in_memory, in_rows, shapes_of
from jaxnmix.model.local import Coordinates, Layout, LocalDesign, engine_values, flatten
from jaxnmix.model.sitewise import Chunk, Program, Sitewise

Rows = Int[np.ndarray, " chosen"]
ByRow = Float[np.ndarray, " rows"]
Groups = list[tuple[Engine, Rows]]
# For a chunk of rows: their check, and any arrays with a first axis for them.
Results = Iterator[tuple[Rows, RangeCheck, tuple[Any, ...]]]

# Rough seconds, by which the work is divided: to trace a program, to call one, and to build a number
# that the rows of a call share.
_TRACING, _CALL, _SHARED = 0.3, 3e-3, 8e-9
# A division of the rows among engines lasts for about this share of the evaluations.
_LASTING = 1 / 3
# Numbers held for one chunk. A CPU wants them in its cache, and a GPU wants enough to be busy.
_CPU_CHUNK, _GPU_CHUNK = 2**18, 2**24
# Below this many rows, looking for repeats takes longer than computing them.
_FEW_ROWS = 128
_KEPT_CHUNKS = 8
# The spacing of nodes that a row is tried with, before anything is known of its posterior.
_USUAL_SPACING = 0.55
_CHECK = len(RangeCheck._fields)


class RowTerms(NamedTuple):
    """Each row's log-likelihood, and its derivatives in that row's own coordinates."""

    at: Coordinates
    value: ByRow
    gradient: Float[np.ndarray, "rows local"]
    hessian: Float[np.ndarray, "rows local local"]
    check: RangeCheck
    # The rows that each engine gave.
    groups: Groups


class Evaluator:
    """A likelihood with no random effects, or one that is given them.

    Its values are those of its widest engine. A row goes to a quicker one wherever that gives the
    same value, so a few large counts do not slow the rest.

    Args:
        likelihood: Its engine is the first one.
        frequencies: How many times each site counts.
        ceiling: The user's K. Sums may stop short of it where the rest is negligible.
        mesh: Devices to spread the rows over.
        evaluations: About how many are to come, which decides what is worth compiling.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        frequencies: Float[np.ndarray, " sites"] | None = None,
        *,
        ceiling: int | None = None,
        mesh: Mesh | None = None,
        evaluations: int = 30,
    ) -> None:
        self.sites, self.likelihood = len(likelihood.survey.y), in_rows(likelihood)
        self.design = LocalDesign.of(self.likelihood)
        self.ceiling, self.mesh, self.evaluations = ceiling, mesh, evaluations
        self._weigh(frequencies)
        self.use(likelihood.engine)

    def _weigh(self, frequencies: Float[np.ndarray, " sites"] | None) -> None:
        survey = self.likelihood.survey
        matters = ~np.isnan(survey.y).all((1, 2)) | np.asarray(survey.to_the_end)
        by_site = np.ones(self.sites) if frequencies is None else frequencies
        self.frequencies: ByRow = self.for_each_row(by_site) * matters

    def use(self, engine: Engine) -> None:
        """Start again from this engine alone."""
        self.likelihood = replace(self.likelihood, engine=engine)
        check_memory(self.likelihood)
        # Engines with safer arithmetic, and the rows that may use each.
        self._safer = dict[Engine, Bool[np.ndarray, " rows"]]()
        # The sizes of chunk that each engine has been traced for, and the latest chunks.
        self._sizes, self._chunks = dict[Engine, tuple[int, ...]](), dict[Any, list[Chunk]]()

    @property
    def widest(self) -> Engine:
        """The engine that holds every row's N."""
        return self.likelihood.engine

    def with_counts(self, y: np.ndarray, frequencies: np.ndarray | None = None) -> "Evaluator":
        """A copy for other counts from the same surveys, or for other frequencies."""
        other, survey = copy.copy(self), self.likelihood.survey
        rows: Any = y.reshape(survey.y.shape)
        other.likelihood = replace(self.likelihood, survey=replace(survey, y=rows))
        other._weigh(frequencies)
        other._chunks = {}
        return other

    def only(self, kept: Bool[np.ndarray, " rows"]) -> "Evaluator":
        """A copy in which the other rows do not count."""
        other = copy.copy(self)
        other.frequencies = self.frequencies * kept
        return other

    def merge_repeats(self) -> None:
        """Of rows with the same counts and covariates, let the first stand for all."""
        if (rows := len(self.frequencies)) < _FEW_ROWS:
            return
        designs = [(p.matrix, p.offset) for p in self.likelihood.predictors.values()]
        leaves = jax.tree.leaves((designs, self.likelihood.survey))
        table = np.hstack([part.reshape(rows, -1) for part in leaves if len(part) == rows])
        keys = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}").ravel()
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        self.frequencies = np.bincount(first[kind], self.frequencies, rows)

    # Rows and sites

    def for_each_row(self, by_site: np.ndarray) -> np.ndarray:
        return by_site.repeat(len(self.likelihood.survey.y) // self.sites, 0)

    def as_rows(self, array: Float[np.ndarray, "sites periods ..."]) -> np.ndarray:
        """A view of a contiguous array, with its first two axes as those of the rows."""
        return array.reshape(*self.likelihood.survey.y.shape[:2], *array.shape[2:])

    def by_site(self, by_row: ByRow) -> Float[np.ndarray, " sites"]:
        return by_row.reshape(self.sites, -1).sum(1)

    def coordinates(self, coefficients: Float[np.ndarray, "coefficients *sites"]) -> Coordinates:
        """Random effects give each site coefficients of its own, on a second axis."""
        own = coefficients if coefficients.ndim == 1 else self.for_each_row(coefficients.T).T
        return self.design.coordinates(own, len(self.frequencies))

    def values(self, at: Coordinates) -> Values:
        return engine_values(self.design.layout, self.design.predictors(at))

    # Evaluating

    def __call__(self, at: Coordinates, near: RowTerms | None = None) -> RowTerms:
        """An evaluation `near` this one tells which engine each row is likely to need."""
        return self._terms(at, self._divided(np.flatnonzero(self.frequencies), near and near.check))

    def beside(self, terms: RowTerms, step: Coordinates) -> RowTerms:
        """A short step away by the very same engines, so that a difference is smooth."""
        return self._terms(terms.at + step, terms.groups, moves_on=False)

    def _terms(self, at: Coordinates, groups: Groups, moves_on: bool = True) -> RowTerms:
        def derivatives(engine: Engine, rows: Rows) -> Results:
            program, chunks = self._chunks_of(engine, rows, any(rows is own for _, own in groups))

            def of_chunk(chunk: Chunk) -> tuple[Rows, RangeCheck, tuple[Any, ...]]:
                (table, _), products = program(chunk, at)
                table, own = np.asarray(table), np.s_[: chunk.unfilled]
                # Once a row fails nothing else is used, so the warnings of its NaNs are noise.
                with np.errstate(all="ignore"):
                    along = chunk.design.projected(
                        np.hstack([table[:, None, 1 + _CHECK :], products])
                    )
                return chunk.sites[own], _unpacked(table[own]), (table[own, 0], along[own])

            # Devices that exchange results must all take the chunks in one order.
            spread: Callable[..., Any] = map_in_threads if self.mesh is None else map
            return spread(of_chunk, chunks)

        (count, local), check, used = at.shape, self.blank_check(), dict[Engine, list[Rows]]()
        wholes: Any = np.zeros(count), np.zeros((count, 1 + local, local)), *check
        for engine, (rows, own, results) in self._results(derivatives, groups, moves_on):
            used.setdefault(engine, []).append(rows)
            for whole, part in zip(wholes, (*results, *own), strict=True):
                whole[rows] = part
        value, along = wholes[:2]
        final = [(engine, np.concatenate(parts)) for engine, parts in used.items()]
        return RowTerms(at, value, along[:, 0], (along[:, 1:] + along[:, 1:].mT) / 2, check, final)

    def posteriors(self, at: Coordinates) -> Results:
        """By chunks of rows: whole values of N in each period, and P(N | counts)."""
        is_static = self.likelihood.structure.is_static(self.likelihood.survey)

        def posteriors(engine: Engine, rows: Rows) -> Results:
            if engine.derivatives_give_posterior and not is_static:
                program, chunks = self._chunks_of(engine, rows, False)
                for chunk in chunks:
                    found = program(chunk._replace(directions=chunk.directions[:1]), at)[0]
                    table, mass = (np.asarray(part)[: chunk.unfilled] for part in found)
                    n = np.broadcast_to(np.arange(mass.shape[2], dtype=float), mass.shape)
                    yield chunk.sites[: chunk.unfilled], _unpacked(table), (n, mass)
                return
            for own, (n, mass) in self.rowwise(_posterior, engine, rows).at(at):
                evaluation: Any = np.zeros(len(own)), np.isnan(mass).any((1, 2))
                if engine.bound is None:
                    yield own, RangeCheck.unbounded(evaluation), (n, mass)
                else:
                    yield own, RangeCheck.of(evaluation, n[0, 0], mass[:, 0]), (n, mass)

        groups = [(self.widest, np.flatnonzero(self.frequencies))]
        return (found for _, found in self._results(posteriors, groups, moves_on=True))

    def rowwise(self, function: Callable[..., Any], engine: Engine, rows: Rows) -> Sitewise:
        """`function(structure, values, survey, engine)`, which takes the work of a posterior."""
        work = engine.posterior_work(*shapes_of(self.likelihood))
        return Sitewise(function, self.likelihood, work, engine, sites=rows, design=self.design)

    def total_of(self, function: Callable[..., Array], at: Coordinates) -> float:
        """The weighted sum of `function(structure, values, survey)` over the rows."""
        work, rows = self.widest.work(*shapes_of(self.likelihood)), np.flatnonzero(self.frequencies)
        chunks = Sitewise(function, self.likelihood, work, sites=rows, design=self.design).at(at)
        return float(sum(self.frequencies[own] @ values for own, values in chunks))

    def _results(
        self, compute: Callable[[Engine, Rows], Results], groups: Groups, moves_on: bool
    ) -> Iterator[tuple[Engine, tuple[Rows, RangeCheck, tuple[Any, ...]]]]:
        """Each row's results from the first engine that suffices, or else from the last there is."""
        waiting, seen = list(groups), self.blank_check()
        while waiting:
            engine, rows = waiting.pop(0)
            safer = [other for other in self._safer if other != engine and other.covers(engine)]
            short, failed = [rows[:0]], [rows[:0]]
            for own, check, results in compute(engine, rows):
                is_short = (
                    ~check.failed & self._is_short(check) & (engine.bound != self.widest.bound)
                )
                is_short |= ~check.failed & np.logical_not(engine.resolves(check))
                is_failed = check.failed & np.any([self._safer[other][own] for other in safer], 0)
                is_failed |= ~check.finite & (engine not in (self.widest, *self._safer))
                if (again := (is_short | is_failed) & moves_on).any():
                    short.append(own[is_short])
                    failed.append(own[is_failed])
                    seen.extent[own], seen.spacing[own] = check.extent, check.spacing
                    own, check, results = jax.tree.map(
                        lambda part: part[~again], (own, check, results)
                    )
                if len(own):
                    yield engine, (own, check, results)
            waiting += self._divided(np.concatenate(short), seen, engine)
            left = np.concatenate(failed)
            for other in safer:
                waiting.append((other, left[self._safer[other][left]]))
                left = left[~self._safer[other][left]]
            waiting = [group for group in (*waiting, (self.widest, left)) if len(group[1])]

    def _divided(self, rows: Rows, check: RangeCheck | None, above: Engine | None = None) -> Groups:
        """The quickest way to share these rows among the widest engine and narrower ones.

        Each further engine must save more time than it costs. They all cover the one `above`.
        """
        widest, shapes = self.widest, shapes_of(self.likelihood)
        (structure, _, survey), seconds = shapes, np.full(len(rows), widest.seconds(*shapes))
        if seconds.sum() < 4 * _CALL:
            return [(widest, rows)] if len(rows) else []
        if check is None:
            extent = usual_extent(structure, survey)
            check = self.blank_check()._replace(extent=extent, spacing=0 * extent + _USUAL_SPACING)
        # There is a margin for the parameters to move. A row that failed has no extent.
        extent = np.fmin(np.where(check.failed, np.inf, 1.05 * check.extent), widest.bound or 0)
        check = check._replace(extent=extent, spacing=np.nan_to_num(0.95 * check.spacing))
        options = {
            engine: np.where(
                engine.holds(structure, survey, check)[rows], engine.seconds(*shapes), np.inf
            )
            for engine in widest.narrower(structure, survey)
            if above is None or (engine != above and engine.covers(above))
        }
        fixed = {
            engine: self._call_seconds(engine)
            + (engine not in self._sizes) * self._tracing(above is None)
            for engine in (widest, *options)
        }
        chosen, engines = np.zeros(len(rows), int), [widest]

        def gain(engine: Engine) -> float:
            is_quicker = options[engine] < seconds
            spared = sum(
                fixed[one] for i, one in enumerate(engines) if _all_of(is_quicker[chosen == i])
            )
            return (seconds - options[engine])[is_quicker].sum() + spared - fixed[engine]

        while options and gain(best := max(options, key=gain)) > 0:
            chosen[options[best] < seconds] = len(engines)
            seconds, engines = np.minimum(seconds, options.pop(best)), [*engines, best]
        return [
            (engine, rows[chosen == i]) for i, engine in enumerate(engines) if (chosen == i).any()
        ]

    # The range of N

    def blank_check(self) -> RangeCheck:
        zeros = np.zeros((_CHECK, len(self.frequencies)))
        return RangeCheck(zeros[0] == 0, zeros[1] != 0, *zeros[2:])

    def tail(self, check: RangeCheck) -> float:
        """The posterior mass beyond the range, over all rows."""
        return float(self.frequencies @ check.tail)

    def _is_short(self, check: RangeCheck) -> Any:
        return check.tail > NEGLIGIBLE / 10 / self.frequencies.sum()

    def widen(self, at: Coordinates, check: RangeCheck) -> bool:
        """Add a better engine if some rows need one, and say whether there was one to add."""
        if check.failed.any():
            lacking = np.asarray(check.failed)
        elif self.tail(check) > NEGLIGIBLE:
            lacking = self._is_short(check)
        else:
            return False
        structure, _, survey = shapes_of(self.likelihood)
        own, engine = jax.tree.map(lambda part: part[lacking], check), self.widest
        # A row that failed has been through every engine that it may use.
        while True:
            with jax.enable_x64(True):
                wider = engine.widened(structure, self.values(at), survey, own, self.ceiling)
            if wider is None or not fits_in_memory(replace(self.likelihood, engine=wider)):
                return False
            if wider not in self._safer or not self._safer[wider][lacking].all():
                break
            engine = wider
        if wider.bound is not None and wider.bound == engine.bound:
            # Safer arithmetic is slow, and a wild trial step must not send every row to it.
            self._safer = self._safer | {wider: self._safer.get(wider, False) | lacking}
        else:
            self.likelihood, self._safer = replace(self.likelihood, engine=wider), {}
        return True

    def settle(self, at: Coordinates, compute: Callable[[], RangeCheck]) -> RangeCheck:
        """Repeat a computation until the range of N suffices for it, or can be made no better."""
        while self.widen(at, check := compute()):
            pass
        return check

    # Programs

    def _chunks_of(
        self, engine: Engine, rows: Rows, is_lasting: bool
    ) -> tuple[Program, Sequence[Chunk]]:
        """They are kept while the same rows come, so the data go to the device once."""
        shapes, sizes = shapes_of(self.likelihood), self._sizes.get(engine, ())
        program = Program(
            _derivatives,
            (engine, self.design.layout, self.mesh is None),
            shapes[0],
            self.design.layout,
            self._width,
            self.mesh,
        )

        def seconds(size: int) -> float:
            each = self._call_seconds(engine) + size * engine.seconds(*shapes)
            return math.ceil(len(rows) / size) * each + (size not in sizes) * self._tracing(
                is_lasting
            )

        size = min((*sizes, self._chunk_size(engine, len(rows))), key=seconds)
        self._sizes = self._sizes | {engine: tuple({*sizes, size})}
        if (chunks := self._chunks.get(key := (engine, size, rows.tobytes()))) is None:
            chunks = list(program.chunks(self.design, self.likelihood.survey, rows, size, engine))
            kept = list(self._chunks.items())[-_KEPT_CHUNKS:]
            self._chunks = dict([*kept, (key, chunks)])
        return program, chunks

    def _call_seconds(self, engine: Engine) -> float:
        return _CALL + _SHARED * engine.shared_work(*shapes_of(self.likelihood))

    def _tracing(self, is_lasting: bool) -> float:
        """One evaluation's share of the time to trace a new program."""
        return _TRACING / (max(_LASTING * self.evaluations, 1) if is_lasting else 1)

    @property
    def _width(self) -> int:
        """One width lets every formula share a program, unless the further calls would be slow."""
        shapes, local = shapes_of(self.likelihood), self.design.directions.shape[1]
        usual, seconds = max(len(shapes[0].parameters), 4), self.widest.seconds(*shapes)
        is_slow = self.evaluations * (len(self.frequencies) * seconds + _CALL) > 2 * _TRACING
        return (
            local
            if is_slow
            and (local > usual or seconds * len(self.frequencies) > _TRACING / 3)
            and local
            else usual
        )

    def _chunk_size(self, engine: Engine, rows: int) -> int:
        """From a short list of sizes, so that a few more or fewer rows need no new program."""
        shapes, devices = shapes_of(self.likelihood), 1 if self.mesh is None else self.mesh.size
        rows, work = (
            min(bucket(rows), len(self.frequencies)),
            engine.work(*shapes) + engine.size * self._width,
        )
        # A chunk must be worth the fixed cost of its call, even if it then outgrows the cache.
        worthwhile = int(work * 8 * self._call_seconds(engine) / engine.seconds(*shapes))
        budget = (
            min(max(_CPU_CHUNK, worthwhile), _GPU_CHUNK)
            if jax.default_backend() == "cpu"
            else _GPU_CHUNK
        )
        return devices * chunk_size(math.ceil(rows / devices), work, budget)

    @property
    def fills_every_core(self) -> bool:
        rows = len(self.frequencies)
        return self.mesh is not None or rows > self._chunk_size(self.widest, rows)


def _all_of(conditions: Bool[np.ndarray, " rows"]) -> bool:
    return bool(len(conditions) and conditions.all())


def usual_extent(structure: Structure, survey: Survey) -> ByRow:
    """How far N may reach at each site, going by its counts alone."""
    most = 2 * structure.protocol.min_abundance(np.asarray(survey.y)).max(1)
    return most + 5 * np.sqrt(most) + 15


def _derivatives(
    structure: Structure,
    values: Values,
    survey: Survey,
    directions: Values,
    engine: Engine,
    layout: Layout,
    keeps_posterior: bool,
) -> tuple[tuple[Float[Array, "rows numbers"], Array | None], Array]:
    """The value, check and gradient are one table, since each transfer has a fixed cost."""
    found = engine.derivatives(structure, values, survey, directions)
    gradient, products = flatten(layout, found.gradient), flatten(layout, found.products)
    finite = found.check.finite & jnp.isfinite(gradient.sum(1) + products.sum((0, 2)))
    table = jnp.column_stack([found.loglik, finite, *found.check[1:], gradient])
    return (table, found.posterior if keeps_posterior else None), products


def _unpacked(table: Float[np.ndarray, "rows numbers"]) -> RangeCheck:
    finite, inaccurate, *rest = table[:, 1 : 1 + _CHECK].T
    return RangeCheck(finite != 0, inaccurate != 0, *rest)


def _posterior(structure: Structure, values: Values, survey: Survey, engine: Engine) -> Any:
    return engine.posterior(structure, values, survey)
