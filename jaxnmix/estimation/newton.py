"""A trust-region Newton ascent on exact Hessians.

An ascent is a generator that asks for points and is sent their values, so that one loop can drive
a single ascent or a batch of them.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np

from jaxnmix.estimation.objective import Point, Square, Vector

# The gain in log-likelihood that is left when an ascent stops.
_TOLERANCE = 1e-8
# Where rounding hides any further gain, this much may be left.
_ROUNDING = 1e-5
_MAX_STEPS = 300
# Curvature below this, a standard error above 10 on the link scale, may be a ridge or a boundary.
_WEAK = 1e-2


class Summit(NamedTuple):
    point: Point
    converged: bool


Ascent = Generator[Vector, Point, list[Summit]]


class _Quadratic(NamedTuple):
    """The function near a point, along the Hessian's own axes. A maximum bends positively."""

    axes: Square
    bend: Vector
    slope: Vector

    @staticmethod
    def at(point: Point) -> "_Quadratic":
        bend, axes = np.linalg.eigh(-point.hessian)
        return _Quadratic(axes, bend, point.gradient @ axes)

    @property
    def noise(self) -> float:
        return 1e-12 + 1e-14 * float(abs(self.bend).max())

    @property
    def gains(self) -> Vector:
        """What a Newton step would gain along each axis."""
        return self.slope**2 / np.maximum(abs(self.bend), self.noise) / 2

    def gain(self, step: Vector) -> float:
        return float(step @ (self.slope - self.bend * step / 2))

    def step(self, radius: float) -> tuple[Vector, bool]:
        """The best step within a radius, and whether it is Newton's own."""
        # An axis that has reached its boundary, or is flat, must not use up the radius.
        spent = (abs(self.bend) < 1e-6) & (self.gains < _TOLERANCE / 100)
        slope, bend = np.where(spent, 0, self.slope), np.where(spent, 1, self.bend)
        shift = max(0.0, float((abs(slope) / radius - bend).max()) + self.noise)
        for _ in range(20):
            step = slope / (bend + shift)
            length = math.sqrt(step @ step)
            if length <= 1.05 * radius:
                break
            shift += (length / radius - 1) * length**2 / float(step**2 @ (1 / (bend + shift)))
        return step, shift == 0


def climb_from_each(starts: Sequence[Vector], known: Sequence[Summit] = ()) -> Ascent:
    summits: list[Summit] = []
    for start in starts:
        if (summit := (yield from _climb(start, [*known, *summits]))) is not None:
            summits.append(summit)
    return summits


def _climb(start: Vector, known: Sequence[Summit]) -> Generator[Vector, Point, Summit | None]:
    """The maximum above a start, or None once it is clear that it is among those `known`."""
    here = yield start
    if not math.isfinite(here.value) or not len(start):
        return Summit(here, math.isfinite(here.value))
    radius, last, haste = 2.0, None, 1.0
    for _ in range(_MAX_STEPS):
        model = _Quadratic.at(here)
        if model.gains.sum() < _TOLERANCE:
            higher = yield from _escape(here, model)
            if higher is None:
                return Summit((yield from _polish(here, model)), True)
            here, radius, last = higher, 3.0, None
            continue
        step, is_newton = model.step(radius)
        if is_newton and any(_leads_to(here, model.axes @ step, summit) for summit in known):
            return None
        fading = _fading(model, step, last) if is_newton else np.zeros(len(step), bool)
        haste = 2 * haste + 1 if fading.any() else 1.0
        further = np.clip(np.log(np.maximum(model.gains / _TOLERANCE, 1)) + 2, 1, haste)
        trial = yield here.at + model.axes @ np.where(fading, step * further, step)
        if fading.any() and not trial.value > here.value:
            last = None
            continue
        expected, length = model.gain(step), math.sqrt(step @ step)
        if expected < _ROUNDING and is_newton and _is_nearer(trial, here, model):
            here, last = trial, (here.hessian, model.axes @ step)
            continue
        if not trial.value > here.value:
            trial = yield from _back_to_the_valley(trial, here, length)
        share = (trial.value - here.value) / expected
        radius = length / 3 if share < 0.2 else max(radius, 2 * length) if share > 0.7 else radius
        radius = min(radius, 16.0)
        if share > 0:
            here, last = trial, (here.hessian, model.axes @ step)
        elif expected < _TOLERANCE / 100:
            return Summit(here, bool(model.gains.sum() < _ROUNDING))
    return Summit(here, False)


def _is_nearer(trial: Point, here: Point, model: _Quadratic) -> bool:
    """Judged by the gradient, where the values differ by little more than rounding."""
    left = model._replace(slope=trial.gradient @ model.axes).gains.sum()
    return bool(trial.value > here.value - _ROUNDING and left < model.gains.sum() / 2)


def _fading(model: _Quadratic, step: Vector, last: tuple[Square, Vector] | None) -> np.ndarray:
    """The axes that head for a boundary. Newton steps along them never shorten, and need haste."""
    if last is None:
        return np.zeros(len(step), bool)
    hessian, before = last[0], last[1] @ model.axes
    flatter = model.bend < -0.6 * ((hessian @ model.axes) * model.axes).sum(0)
    return flatter & (step * before > 0.8 * before**2) & (abs(step) > 0.05) & (model.gains < 0.1)


def _back_to_the_valley(
    trial: Point, here: Point, length: float
) -> Generator[Vector, Point, Point]:
    """A straight step leaves a narrow, curved valley, and a short second one can rejoin it."""
    if not math.isfinite(trial.value):
        return trial
    model = _Quadratic.at(trial)
    step, _ = model.step(length / 4)
    if trial.value + model.gain(step) <= here.value:
        return trial
    return (yield trial.at + model.axes @ step)


def _escape(here: Point, model: _Quadratic) -> Generator[Vector, Point, Point | None]:
    """A higher point, if this is a saddle or the plateau beside a boundary that repels."""
    if model.bend[0] > -model.noise:
        return None
    length = min(3.0, 1 / math.sqrt(-model.bend[0]))
    trial = yield here.at + math.copysign(length, model.slope[0]) * model.axes[:, 0]
    return trial if trial.value > here.value + 1e-13 * (10 + abs(here.value)) else None


def _polish(here: Point, model: _Quadratic) -> Generator[Vector, Point, Point]:
    """A ridge shows as a singular Hessian only on its very crest."""
    firm = model.bend > _WEAK
    if firm.all() or model.gains[firm].sum() < 1e-15:
        return here
    trial = yield here.at + model.axes[:, firm] @ (model.slope[firm] / model.bend[firm])
    return trial if trial.value > here.value - _ROUNDING else here


def _leads_to(here: Point, step: Vector, summit: Summit) -> bool:
    """Whether this point lies on the summit's own quadratic, and its step lands beside it."""
    peak = summit.point
    miss, away = here.at + step - peak.at, here.at - peak.at
    drop = -float(away @ peak.hessian @ away) / 2
    near = -float(miss @ peak.hessian @ miss) < 0.1 and float(miss @ miss) < 0.1
    return summit.converged and near and 0.5 * drop <= peak.value - here.value <= 2 * drop


def run(ascent: Ascent, evaluate: Callable[[Vector], Point]) -> list[Summit]:
    return run_together([ascent], lambda requests: {0: evaluate(requests[0])})[0]


def run_together(
    ascents: Sequence[Ascent], evaluate: Callable[[dict[int, Vector]], dict[int, Point]]
) -> list[list[Summit]]:
    """In step, so that each round is one call for the points that the unfinished ones ask for."""
    requests = {index: next(ascent) for index, ascent in enumerate(ascents)}
    results: list[list[Summit]] = [[] for _ in ascents]
    while requests:
        for index, point in evaluate(requests).items():
            try:
                requests[index] = ascents[index].send(point)
            except StopIteration as finished:
                results[index] = finished.value
                del requests[index]
    return results
