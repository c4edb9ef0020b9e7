"""Steps along the ridge on which survival and gains make up for each other.

Counts say much about the sum of survivors and gains, and little about its two parts. That ridge is
straight in the natural values and bent on the link scale, where a straight step soon leaves it.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxnmix.estimation.objective import Point
from jaxnmix.model.likelihood import Likelihood
from jaxnmix.model.local import Vector


class Turnover(NamedTuple):
    """The positions of the two intercepts among the optimiser's coordinates."""

    gamma: int
    omega: int

    @staticmethod
    def of(likelihood: Likelihood) -> "Turnover | None":
        names = list(likelihood.sizes)
        if not (likelihood.structure.dynamics.survives and {"gamma", "omega"} <= set(names)):
            return None
        for predictor in (likelihood.predictors["gamma"], likelihood.predictors["omega"]):
            first = np.asarray(predictor.matrix)[..., :1][np.asarray(predictor.used)]
            if not first.size or np.any(predictor.offset) or abs(first - 1).max() > 1e-9:
                return None
        firsts = np.cumsum([0, *(likelihood.bases[name].effective.shape[1] for name in names)])
        return Turnover(firsts[names.index("gamma")], firsts[names.index("omega")])

    def moved(self, here: Point, step: Vector) -> Vector:
        """Where a step leads, if gains replace the survivors that it loses one for one."""
        at, (gamma, omega) = here.at + step, self
        own, cross = here.hessian[gamma, [gamma, omega]]
        if not (step[omega] < 0 and own < 0 and cross < 0 and abs(here.at[omega]) < 20):
            return at
        # The fall in survival that matches the step, in the units of a link-scale step.
        before, after = (
            1 / (1 + math.exp(-logit)) for logit in (here.at[omega], max(at[omega], -50))
        )
        fall = (before - after) / (before * (1 - before))
        rate = cross / own
        rest = min(step[gamma] + rate * step[omega], 50)
        at[gamma] = here.at[gamma] + math.log(math.exp(rest) + rate * fall)
        return at
