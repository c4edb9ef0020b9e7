"""The marginal likelihood behind the interface of an `Objective`, so that every search takes it."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxnmix.estimation import coordinates
from jaxnmix.estimation.effects.joint import EffectVector, Joint
from jaxnmix.estimation.effects.laplace import Integral, laplace
from jaxnmix.estimation.effects.quadrature import quadrature
from jaxnmix.estimation.objective import Objective, Point
from jaxnmix.model.effects.layout import Effects
from jaxnmix.model.effects.rules import integration_of, with_more_nodes, with_rule
from jaxnmix.model.likelihood import Likelihood, conditional, without_effects
from jaxnmix.model.local import Square, Vector
from jaxnmix.model.ranges import Ranges

# Two rules agree if their values are this near: with one effect in a cluster, and with more. Beyond
# this many clusters that grows as the root of their number, as a standard error's worth does.
_AGREEMENT, _CLUSTERS = (1e-4, 1e-3), 200
# Steps up to this many standard errors tell what Laplace's approximate Hessian lacks.
_NEARBY = 6.0
# The step for differences of the exact gradient, in standard errors.
_DIFFERENCE = 1e-3
# Squared distances from the mode of the effects, in standard deviations, that are near enough.
_EXACT_MODE, _ROUGH_MODE = 1e-10, 1e-3


@dataclass(eq=False)
class _History:
    """The last evaluation, which starts the next search for the mode."""

    at: Vector | None = None
    integral: Integral | None = None
    # What is added to Laplace's approximate Hessian.
    correction: Square | float = 0.0
    # Whether that evaluation had this objective's own range of N and nodes.
    is_current: bool = False


@dataclass(frozen=True, eq=False)
class MarginalObjective(Objective):
    """Its `ranges` hold the likelihood given the effects, and `transform` sets those to 0."""

    slots: Int[np.ndarray, " slots"]
    effects: Effects
    history: _History = field(default_factory=_History)

    is_sequential = True

    @functools.cached_property
    def joint(self) -> Joint:
        return Joint(self.ranges, self.transform, self.slots, self.effects)

    @property
    def value_error(self) -> float:
        """A coarse rule's value is not quite the integral of its gradient."""
        return super().value_error if self.effects.nodes == 1 else 1e-3 * self.effects.clusters

    def __call__(self, at: Vector) -> Point:
        before, previous = self.history.at, self.history.integral
        if (found := self.integral(at)) is None:
            check = self.ranges.by_site(self.coefficients(at)).check
            return Point.failure(at, check)
        if self.effects.nodes == 1 and before is not None and previous is not None:
            self._learn(
                at - before, found.gradient - previous.gradient, found.hessian + previous.hessian
            )
        hessian = found.hessian + self.history.correction
        return Point(
            at, found.value, found.gradient, hessian, found.check, self.ranges.tail(found.check)
        )

    def integral(self, at: Vector, start: EffectVector | None = None) -> Integral | None:
        if self.effects.nodes > 1 and self.history.is_current and (at == self.history.at).all():
            return self.history.integral
        tolerance = _EXACT_MODE
        if start is None and (last := self.history.integral) is not None:
            # While the search takes long steps, a rough mode serves as well.
            step = at - self.history.at
            tolerance = np.clip(1e-4 * (step @ last.hessian @ step) ** 2, _EXACT_MODE, _ROUGH_MODE)
        start = self.expected_mode(at) if start is None else start
        mode = self.joint.mode(at, start, tolerance)
        if mode is None and start.any():
            mode = self.joint.mode(at, 0 * start, tolerance)
        if mode is None:
            return None
        found = (laplace if self.effects.nodes == 1 else quadrature)(self.joint, at, mode)
        if not np.isfinite(found.value + found.gradient.sum() + found.hessian.sum()):
            return None
        self.history.at, self.history.integral, self.history.is_current = at, found, True
        return found

    def expected_mode(self, at: Vector) -> EffectVector:
        if (last := self.history.integral) is None or self.history.at is None:
            return np.zeros(self.effects.count)
        b, change = last.mode.b + last.mode.step, last.slopes @ (at - self.history.at)
        if abs(change).max() < 1:
            return b + change
        # After a long step, the effects stay as they were unless their spread has shrunk.
        ratio = np.linalg.pinv(self.joint.factor(at)) @ self.joint.factor(self.history.at)
        kept = self.effects.times(ratio, b)
        return np.where(abs(kept) < abs(b) + 1, kept, b)

    def _learn(self, step: Vector, change: Vector, sum_of_hessians: Square) -> None:
        """The symmetric rank-one update of the correction (Nocedal and Wright 2006, 6.2)."""
        known, history = sum_of_hessians / 2, self.history
        if abs(step @ known @ step) > _NEARBY**2 or abs(step).max() > 1:
            history.correction = 0.0
            return
        miss = change - (known + history.correction) @ step
        if abs(miss @ step) > 0.02 * np.linalg.norm(miss) * np.linalg.norm(step) > 1e-14:
            history.correction = history.correction + np.outer(miss, miss) / (miss @ step)

    def hessian(self, at: Vector, found: Integral) -> Square:
        """Quadrature's own, or for Laplace's method differences of its exact gradient."""
        if self.effects.nodes > 1:
            return found.hessian
        values, vectors = np.linalg.eigh(found.hessian + self.history.correction)
        rows = []
        for value, vector in zip(values, vectors.T, strict=True):
            length = _DIFFERENCE / math.sqrt(max(abs(value), 1))
            start = found.mode.b + length * found.slopes @ vector
            moved = self.integral(at + length * vector, start)
            rows.append(
                np.nan * at if moved is None else (moved.gradient - found.gradient) / length
            )
        # Of two mirrored entries, the difference of the flatter slope has the smaller error.
        square, flatter = np.array(rows) @ vectors, abs(values) < abs(values)[:, None]
        square = np.where(flatter, square, square.T)
        return vectors @ (square + square.T) @ vectors.T / 2

    def coefficients(self, at: Vector) -> Float[np.ndarray, "coefficients *sites"]:
        """With the effects where the last evaluation put them."""
        last = self.history.integral
        if last is None or self.history.at is None:
            return self.joint.coefficients(at, np.zeros(self.effects.count))
        fixed = self.joint.fixed
        return self.joint.coefficients(np.append(at[:fixed], self.history.at[fixed:]), last.mode.b)

    def over(self, ranges: Ranges) -> "MarginalObjective":
        return replace(
            self, ranges=ranges, history=_History(self.history.at, self.history.integral)
        )

    def rough(self) -> "MarginalObjective":
        effects = with_rule(self.effects, integration_of(self.effects))
        return (
            self if effects is None or effects.nodes == self.effects.nodes else self._with(effects)
        )

    def _with(self, effects: Effects) -> "MarginalObjective":
        return replace(self, effects=effects, history=replace(self.history, is_current=False))

    def without_effects(self) -> Objective:
        return Objective(self.ranges, self.transform)

    def sample(self, size: int) -> None:
        return None

    def widened(self, point: Point) -> Objective | None:
        """A wider range of N if that is needed, or else more nodes if those are."""
        if (wider := super().widened(point)) is not None:
            return wider
        if self.effects.nodes == 1 or not math.isfinite(point.value):
            return None
        if with_more_nodes(self.effects)[1] or abs(self.quadrature_error(point)) < self.tolerance:
            return None
        return self._finer

    @property
    def tolerance(self) -> float:
        return _AGREEMENT[self.effects.own > 1] * math.sqrt(
            max(self.effects.clusters / _CLUSTERS, 1)
        )

    def quadrature_error(self, point: Point) -> float:
        """The value less that of the next rule."""
        finer = self._finer.integral(point.at)
        return math.nan if finer is None else point.value - finer.value

    @functools.cached_property
    def _finer(self) -> "MarginalObjective":
        return self._with(with_more_nodes(self.effects)[0])


def objective_of(
    likelihood: Likelihood, frequencies: np.ndarray | None = None, **more: Any
) -> Objective:
    """The objective of any likelihood, with or without random effects."""
    if likelihood.effects is None:
        return Objective.of(likelihood, frequencies, **more)
    working, own = coordinates.working_basis(without_effects(likelihood))
    given, order = conditional(replace(working, effects=likelihood.effects))
    places = np.argsort(order)
    transform = np.zeros((len(order), own.shape[1]))
    transform[places[: len(own)]] = own
    more.setdefault("evaluations", 500)
    return MarginalObjective(
        Ranges.of(given, **more), transform, places[len(own) :], likelihood.effects
    )
