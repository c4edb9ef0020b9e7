"""The profile likelihood of a weighted sum of coefficients, and the interval that it gives."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.errors import ConvergenceWarning, InputError, warn
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.estimation.refits import Constrained, Profiler
from jaxnmix.inference.tables import critical_value
from jaxnmix.model.local import Vector

# How far to look for an end, in units that move a linear predictor by about 1.
_REACH = 40.0
_POINTS = 21


class _Lost(Exception):
    """The maximum under the constraint could not be found."""


class Profile:
    def __init__(self, estimate: Estimate, weights: Vector, label: Any) -> None:
        self._peak, self._centre = estimate.loglik, float(weights @ estimate.coefficients)
        self._label = f"{label[0]} ({label[1]})" if isinstance(label, tuple) else f"the {label}"
        self._se = float(estimate.covariance.standard_errors(weights))
        effective = coordinates.effective_directions(estimate.likelihood)
        aliased = coordinates.aliased_directions(estimate.likelihood)
        self._unit = float(np.linalg.norm(weights @ effective))
        # Collinear terms can make up for any value at no cost.
        self._is_free = bool((abs(weights @ aliased) > 1e-7 * (abs(weights) @ abs(aliased))).any())
        self._profiler = None if estimate.at_limit else Profiler(estimate, weights)
        self._known: dict[float, Constrained] = {}
        self._warned = False

    def interval(self, level: float) -> tuple[float, float]:
        """An end is infinite if the profile never falls far enough on that side."""
        z = critical_value(level)
        return (-math.inf, math.inf) if self._is_free else (self._end(-1, z), self._end(1, z))

    def table(self, values: Any = None) -> pd.DataFrame:
        """The profile at these values, or across its 99% interval."""
        try:
            grid = np.atleast_1d(np.asarray(self._grid() if values is None else values, float))
        except (TypeError, ValueError):
            grid = np.array([np.nan])
        if grid.ndim != 1 or not np.isfinite(grid).all():
            raise InputError(f"values must be a list of finite numbers, not {values!r}.")
        loglik = np.full(len(grid), np.nan)
        for i in np.argsort(abs(grid - self._centre)):
            try:
                loglik[i] = self._peak - self._drop(grid[i], thorough=True)
            except _Lost:
                self._warn_lost()
        return pd.DataFrame({"value": grid, "loglik": loglik})

    def _grid(self) -> Vector:
        low, high = self.interval(0.99)
        reach = 4 * self._unit or 1.0
        # An estimate on a boundary is arbitrarily far from where the profile bends.
        near = [] if math.isfinite(self._se) else [end for end in (low, high) if math.isfinite(end)]
        low = low if math.isfinite(low) else min(near, default=self._centre) - reach
        high = high if math.isfinite(high) else max(near, default=self._centre) + reach
        grid = np.linspace(low, high, _POINTS)
        if low < self._centre < high:
            grid[1 + abs(grid[1:-1] - self._centre).argmin()] = self._centre
        return grid

    def _drop(self, value: float, thorough: bool = False) -> float:
        if value == self._centre or self._is_free:
            return 0.0
        if self._profiler is None:
            raise _Lost
        if thorough or value not in self._known:
            # The two neighbours may lie on rival ridges.
            below = max((known for known in self._known if known <= value), default=None)
            above = min((known for known in self._known if known > value), default=None)
            starts = [self._known[known].at for known in (below, above) if known is not None]
            try:
                found = self._profiler(value, starts, thorough)
            except InputError as error:
                raise _Lost from error
            if not found.converged:
                raise _Lost
            self._known[value] = found
        drop = self._peak - self._known[value].loglik
        if drop < -1e-3 and not self._warned:
            self._warned = True
            warn(
                ConvergenceWarning(
                    f"The profile of {self._label} found a higher likelihood than the fit did, at "
                    f"{value:.4g}, so the fit is not the maximum. Fit again with start= near there."
                )
            )
        return drop

    def _end(self, sign: int, z: float) -> float:
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            # The root of the deviance is nearly linear, so few points are needed.
            return math.sqrt(2 * max(self._drop(value), 0)) - z

        end = self._centre
        try:
            while (bracket := self._bracket(end, sign, z)) is not None:
                end = brentq(excess, *bracket, xtol=1e-6 * abs(bracket[1] - bracket[0]))
                if self._drop(end, thorough=True) > z**2 / 2 - 1e-3:
                    return end
                # A rival ridge is higher here, so what is known further out is of the wrong one.
                self._known = {v: at for v, at in self._known.items() if sign * (v - end) <= 0}
            return sign * math.inf
        except _Lost:
            self._warn_lost()
            return math.nan

    def _bracket(self, inner: float, sign: int, z: float) -> tuple[float, float] | None:
        """Walk outwards until the profile has fallen far enough, or has levelled off."""
        step = min(1.1 * z * self._se, self._unit) if self._se > 0 else self._unit
        drops = [self._drop(inner)]
        while abs(inner - self._centre) < _REACH * self._unit:
            outer = inner + sign * step
            drops.append(self._drop(outer))
            if drops[-1] >= z**2 / 2:
                return inner, outer
            if _has_levelled(drops, z**2 / 2):
                break
            inner, step = outer, min(1.5 * step, self._unit * (1 if drops[-1] > 1e-3 else 2))
        return None

    def _warn_lost(self) -> None:
        cause = "The data may not bound it on that side. Try a simpler model."
        if self._profiler is None:
            cause = "The fit is at infinite abundance, where profiles are not computed."
        lost = "could not be followed all the way, so it has NaN there"
        warn(ConvergenceWarning(f"The profile of {self._label} {lost}. {cause}"))


def _has_levelled(drops: list[float], threshold: float) -> bool:
    """Whether the falls shrink so fast that their sum cannot reach the threshold.

    Along a ridge of rising abundance every further step needs a larger K, so this must stop it.
    """
    falls = np.diff(drops[-4:])
    fading = len(falls) == 3 and (falls > 1e-6).all() and (falls[1:] < 0.6 * falls[:-1]).all()
    return bool(fading and falls[-1] < 0.02 and drops[-1] + 5 * falls[-1] < threshold)
