"""Newton's method with backtracking (Nocedal and Wright 2006, section 3.4), with no branching.

So it runs inside a compiled program, and in NumPy on a batch of problems at once. Unlike the method
of `newton.py`, it does not follow ridges or hurry towards boundaries.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxnmix.core.compiling import AnyArray, array_module

Vectors = Float[AnyArray, "*batch coordinates"]
Numbers = Float[AnyArray, "*batch"]
Mask = Bool[AnyArray, "*batch"]


class Iterate(NamedTuple):
    at: Vectors
    value: Numbers
    gradient: Vectors
    hessian: Float[AnyArray, "*batch coordinates coordinates"]
    # Over the sites: how many may have lost accuracy, and the posterior mass beyond K.
    failed: Numbers
    tail: Numbers

    def newton_step(self) -> Vectors:
        """Turned uphill along any eigenvector that curves the wrong way, and kept short."""
        xp = array_module(self)
        values, vectors = xp.linalg.eigh(-xp.nan_to_num(self.hessian))
        floor = 10 * xp.finfo(values.dtype).eps * (1 + abs(values).max(-1, keepdims=True))
        lengths = (self.gradient[..., None] * vectors).sum(-2) / xp.maximum(abs(values), floor)
        return (vectors * xp.clip(lengths, -2, 2)[..., None, :]).sum(-1)


State = tuple[int, Iterate, Vectors]


def maximise(
    evaluate: Callable[[Vectors, Mask], Iterate], start: Vectors, tolerance: float, most_steps: int
) -> Iterate:
    """Each problem's best point, once a step would gain less than the tolerance.

    `evaluate` is told which of the problems go on, and may give anything for the rest.
    """
    xp = array_module(start)
    precision = xp.finfo(start.dtype).eps

    def goes_on(state: State) -> Mask:
        count, here, step = state
        left = (here.gradient * step).sum(-1) > 2 * tolerance + precision * abs(here.value) / 10
        return (count == 0) | ((count < most_steps) & left)

    def iterate(state: State) -> State:
        count, here, step = state
        trial = evaluate(here.at + step, active := goes_on(state))
        is_higher = trial.value > here.value - 4 * precision * abs(trial.value)
        accept = active & is_higher & xp.isfinite(trial.hessian).all((-2, -1))
        taken, refused = (trial, trial.newton_step()), (here, step / 3)
        here, step = jax.tree.map(lambda a, b: xp.where(accept, a.T, b.T).T, taken, refused)
        return count + 1, here, step

    # The start is the loop's first trial, so that a program holds only one evaluation.
    zeros, zero = xp.zeros_like(start), xp.zeros_like(start[..., 0])
    blank = Iterate(start, zero - xp.inf, zeros, zeros[..., None] * zeros[..., None, :], zero, zero)
    state: State = 0, blank, zeros
    if xp is not np:
        return lax.while_loop(goes_on, iterate, state)[1]
    while goes_on(state).any():
        state = iterate(state)
    return state[1]
