"""How an evaluation is divided up: its rows among engines, and each engine's rows into chunks.

The choices rest on rough times that are worked out from the shapes alone, and never measured. So
they are the same in every run, and they change no value by more than rounding.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxnmix.core.chunks import bucket, chunk_size
from jaxnmix.core.compiling import is_accelerated
from jaxnmix.core.engines import Engine, RangeCheck
from jaxnmix.core.structure import Survey
from jaxnmix.model.devices import device_memory
from jaxnmix.model.likelihood import Likelihood, shapes_of
from jaxnmix.model.local import LocalDesign
from jaxnmix.model.sitewise import Chunk, Program

Rows = Int[np.ndarray, " chosen"]
Groups = list[tuple[Engine, Rows]]

# Seconds to trace a program, to call one, and to build a number that the rows of a call share.
_TRACING, _CALL, _SHARED = 0.4, 5e-3, 8e-9
# A division of the rows lasts for about this share of the evaluations.
_LASTING = 1 / 3
# Numbers held for one chunk. A CPU wants them in its cache.
_CPU_CHUNK, _LARGEST_CPU_CHUNK = 2**18, 2**24
# An accelerator takes as many as it can hold, at this many bytes each along each direction.
_BYTES_A_NUMBER = 128
_KEPT_CHUNKS = 8


class Schedule:
    """For programs that run `derivatives` about this many times over a likelihood's rows."""

    def __init__(
        self,
        derivatives: Callable[..., Any],
        likelihood: Likelihood,
        design: LocalDesign,
        mesh: Mesh | None,
        evaluations: int,
    ) -> None:
        self._shapes, self._design, self._mesh = shapes_of(likelihood), design, mesh
        self._rows, self._evaluations = len(likelihood.survey.y), evaluations
        # The sizes of chunk that each engine has been traced for, and the latest chunks.
        self._sizes, self._chunks = dict[Engine, set[int]](), dict[Any, list[Chunk]]()
        self._costs: dict[Engine, tuple[float, float]] = {}
        # One number of directions lets every formula share a program, unless that wastes much.
        local, usual = design.directions.shape[1], max(len(likelihood.predictors), 4)
        wasted = 1.0 if local > usual else (usual - local) / usual / 4
        is_own = local and wasted * evaluations * self.seconds(likelihood.engine) > _TRACING
        width, structure = local if is_own else usual, likelihood.structure
        self._program = Program(derivatives, (), structure, design.layout, width, mesh)
        # Other formulas for these counts will need the size that suits all of the rows.
        self._sizes[likelihood.engine] = {self.chunk_size(likelihood.engine, self._rows)}

    def with_survey(self, survey: Survey) -> "Schedule":
        other = copy.copy(self)
        other._shapes, other._chunks = (*self._shapes[:2], survey), {}
        return other

    def seconds(self, engine: Engine, rows: int | None = None) -> float:
        """The time of one call of an engine, by default for every row."""
        if engine not in self._costs:
            shared = _CALL + _SHARED * engine.shared_work(*self._shapes)
            self._costs[engine] = shared, engine.seconds(*self._shapes)
        shared, each = self._costs[engine]
        return shared + (self._rows if rows is None else rows) * each

    def divided(
        self, rows: Rows, check: RangeCheck, widest: Engine, above: Engine | None = None
    ) -> Groups:
        """A quick way to share these rows among the widest engine and narrower ones that hold them.

        Engines are added one by one, while each saves more than it costs. Rows that an engine has
        just failed go to one `above` it, for this evaluation alone.
        """
        structure, _, survey = self._shapes
        seconds = np.full(len(rows), widest.seconds(*self._shapes))
        options: dict[Engine, Float[np.ndarray, " chosen"]] = {}
        # An accelerator takes seconds to compile each engine, and little time over spare states.
        is_worthwhile = seconds.sum() > 3 * _CALL and not is_accelerated()
        for engine in widest.narrower(structure, survey) if is_worthwhile else ():
            if above is None or (engine != above and engine.covers(above)):
                holds = engine.holds(structure, survey, check)[rows]
                options[engine] = np.where(holds, engine.seconds(*self._shapes), np.inf)
        tracing = self._tracing(is_lasting=above is None)
        fixed = {
            engine: self.seconds(engine, 0) + (engine not in self._sizes) * tracing
            for engine in (widest, *options)
        }
        groups = {widest: np.ones(len(rows), bool)}

        def gain(engine: Engine) -> float:
            taken = options[engine] < seconds
            emptied = [one for one, own in groups.items() if taken[own].all()]
            saved = (seconds - options[engine])[taken].sum()
            return saved + sum(fixed[one] for one in emptied) - fixed[engine]

        while options and gain(best := max(options, key=gain)) > 0:
            taken, seconds = options[best] < seconds, np.minimum(seconds, options.pop(best))
            groups = {one: own & ~taken for one, own in groups.items() if not taken[own].all()}
            groups[best] = taken
        return [(engine, rows[own]) for engine, own in groups.items() if own.any()]

    def chunks(
        self, engine: Engine, rows: Rows, is_lasting: bool
    ) -> tuple[Program, Sequence[Chunk]]:
        """They are kept while the same rows come, so the data go to the device once."""
        options = engine, self._design.layout, self._mesh is None
        program = replace(self._program, options=options, calls=self._calls(is_lasting))
        known = self._sizes.get(engine, set())

        def seconds(size: int) -> float:
            tracing = (size not in known) * self._tracing(is_lasting)
            return math.ceil(len(rows) / size) * self.seconds(engine, size) + tracing

        size = min(sorted({*known, self.chunk_size(engine, len(rows))}), key=seconds)
        self._sizes = self._sizes | {engine: {*known, size}}
        if (chunks := self._chunks.get(key := (engine, size, rows.tobytes()))) is None:
            chunks = list(program.chunks(self._design, self._shapes[2], rows, size, engine))
            self._chunks = dict([*list(self._chunks.items())[-_KEPT_CHUNKS:], (key, chunks)])
        return program, chunks

    def chunk_size(self, engine: Engine, rows: int) -> int:
        """From a short list of sizes, so that a few more or fewer rows need no new program."""
        work = engine.work(*self._shapes) + engine.size * self._program.width
        if is_accelerated():
            budget = max(device_memory() // _BYTES_A_NUMBER // self._program.width, _CPU_CHUNK)
        else:
            # A chunk must be worth the fixed cost of its call, even if it then outgrows the cache.
            worthwhile = 8 * work * self.seconds(engine, 0) / self._costs[engine][1]
            budget = min(max(_CPU_CHUNK, int(worthwhile)), _LARGEST_CPU_CHUNK)
        devices = 1 if self._mesh is None else self._mesh.size
        return devices * chunk_size(
            math.ceil(min(bucket(rows), self._rows) / devices), work, budget
        )

    def _tracing(self, is_lasting: bool) -> float:
        """One evaluation's share of the time to trace a new program."""
        return _TRACING / self._calls(is_lasting)

    def _calls(self, is_lasting: bool) -> float:
        return max(_LASTING * self._evaluations, 1) if is_lasting else 1
