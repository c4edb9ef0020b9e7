"""The ridge along which abundance rises as detection falls, and the limit at its end."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from jaxnmix.core.engines import Engine
from jaxnmix.core.limit import InfiniteAbundance, first_order_term, limit_loglik
from jaxnmix.estimation.coordinates import projected
from jaxnmix.estimation.covariance import ran_off
from jaxnmix.estimation.multistart import Maximum, local_maxima
from jaxnmix.estimation.objective import Objective, Point
from jaxnmix.estimation.starts import default_starts
from jaxnmix.model.likelihood import Likelihood, join, link_values, split
from jaxnmix.model.local import Vector

# Detection this much below the usual stands in for 0.
_THINNING = 1e-8
# A finite maximum that can gain no more than this over the limit is not worth its range of N.
_SLIGHT = 0.01
# A limit this far below a finite point is not searched for higher maxima.
_FAR = 15.0


@dataclass(frozen=True, eq=False)
class Ridge:
    """Its vectors are in the optimiser's coordinates."""

    whitened: Likelihood

    @functools.cached_property
    def direction(self) -> Vector:
        """The step that multiplies abundance by e, and divides detection by e if that is free."""
        white, further = self.whitened, 0.99
        step = default_starts(white, further * _THINNING)[0] - self._starts[0]
        step = np.where(abs(step) > 1e-6, step / -math.log(further), 0)
        if step.any() or "lam" not in white.sizes:
            return step
        lam = white.predictors["lam"]
        return join(white, split(white, step) | {"lam": projected(lam, lam.offset + 1)})

    @functools.cached_property
    def held(self) -> Vector:
        """Detection's part of that step. A search at the limit must not move along it."""
        white = self.whitened
        detection = {"phi", *(parameter.name for parameter in white.structure.protocol.parameters)}
        parts = split(white, self.direction)
        return join(white, {name: part * (name in detection) for name, part in parts.items()})

    @functools.cached_property
    def has_limit(self) -> bool:
        """Negbin gains have none. Nor is one taken where animals differ in detection, since it
        would only add animals that cannot be detected, of which the data say next to nothing.
        """
        white, structure = self.whitened, self.whitened.structure
        if structure.negbin_gains or structure.protocol.animals_differ:
            return False
        return bool("lam" in white.sizes and self.held.any() and np.nansum(white.survey.y))

    def limit(self, objective: Objective, near: Vector, rival: float = math.inf) -> Maximum:
        """The maximum at infinite abundance, from a point that is moved there.

        The default starts are tried too, if that comes anywhere near a rival log-likelihood.
        """
        engine: Engine = objective.ranges.widest
        ranges = objective.ranges.with_engine(InfiniteAbundance() if engine.has_range else engine)
        objective = objective.over(ranges)
        starts = [self.level_with(self._starts[0], at) for at in (near, *self._starts)]
        best = local_maxima(rough := objective.rough(), starts[:1], self.held)[0]
        if best.point.value < rival - _FAR / (3 if self.whitened.effects else 1) and best.converged:
            objective = rough
        else:
            # With random effects each further start costs as much as the fit.
            others = [] if self.whitened.effects and best.converged else starts[1:]
            best = local_maxima(objective, [best.point.at, *others], self.held)[0]
        return Maximum(objective, objective(best.point.at), best.converged, at_limit=True)

    def is_near_limit(self, maximum: Maximum) -> bool:
        """By the limit's value at the same expected counts, which needs no derivatives.

        Only a constant p for repeated counts can be moved there with those counts unchanged.
        """
        objective, ranges = maximum.objective, maximum.objective.ranges
        if not self.is_in_p or self.whitened.predictors["p"].offset.size > 1:
            return True
        end = self.level_with(self._starts[0], maximum.point.at)
        value = ranges.frequencies @ ranges.each_site(limit_loglik, objective.coefficients(end))
        return not value < maximum.point.value - _FAR

    def level_with(self, other: Vector, at: Vector) -> Vector:
        """A point, moved along the ridge to the other's detection.

        A step divides the odds of detection, so abundance makes up the change in 1 - p besides.
        """
        missed = np.logaddexp(0, self._log_odds(other)) - np.logaddexp(0, self._log_odds(at))
        abundance = self.direction - self.held
        return at + self.direction * self._distance(at, other) + abundance * missed

    def correction(self, here: Point, step: Vector) -> Vector:
        """The change in abundance that keeps λp on its tangent, as a step moves logit p."""
        before, change = self._log_odds(here.at), -self._distance(here.at, here.at + step)
        log_ratio = np.logaddexp(0, -before) - np.logaddexp(0, -before - change)
        tangent = (1 - self.detection(here.at)) * change
        return (self.direction - self.held) * (tangent - log_ratio)

    @functools.cached_property
    def is_in_p(self) -> bool:
        """Whether detection is the one logit p of repeat visits, whose mean count is λp."""
        return bool(self.held.any()) and not self.whitened.structure.protocol.cells_are_exclusive

    def detection(self, at: Vector) -> float:
        """Roughly, the probability of detection at a point."""
        return math.exp(-np.logaddexp(0, -self._log_odds(at)))

    def has_run_off(self, point: Point) -> bool:
        """Whether a search with no bound on N has carried every site far along the ridge."""
        return bool(
            ran_off(link_values(self.whitened, point.at)["lam"].min(), self.whitened.survey.y)
        )

    def rises_to(self, limit: Maximum, point: Point) -> bool:
        """Whether the likelihood climbs all the way from this point to the limit.

        Near the limit it is a concave quadratic in detection. So a maximum between the two gains at
        most half of what the slope at the limit promises for the point.
        """
        if not (limit.converged and limit.point.value > point.value):
            return False
        ranges, end = limit.objective.ranges, limit.point.at
        terms = ranges.each_site(first_order_term, limit.objective.coefficients(end))
        promised = ranges.frequencies @ terms * math.exp(self._distance(point.at, end))
        return bool(promised / 2 < _SLIGHT)

    def _log_odds(self, at: Vector) -> float:
        # The first default start has a detection of one half.
        return math.log(_THINNING / 2) + self._distance(at, self._starts[0])

    def _distance(self, start: Vector, end: Vector) -> float:
        return float(self.held @ (end - start) / (self.held @ self.direction))

    @functools.cached_property
    def _starts(self) -> list[Vector]:
        return default_starts(self.whitened, _THINNING)
