"""Any served model as one kind of chain: single steps, with counts at some of the slots between.

Slot 0 is the study's first time, and step t leads from slot t to slot t + 1. A step is binomial
survival plus gains whose mean depends on N before the step. Sites that need fewer steps than the
others end with steps that change nothing.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxnmix.core.arrivals import Arrivals
from jaxnmix.core.dynamics import DYNAMICS, Dynamics
from jaxnmix.core.logscale import LOG_ZERO, LogScaled, Probability
from jaxnmix.core.parameters import NaturalValues, Values, indexed
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows.factorials import Points, bounded


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Timeline:
    """A zip site is two chains: all the occupied ones come first, and then all the empty ones."""

    lam: LogScaled  # (chains,)
    alpha: LogScaled | None
    # P(counts | N) is `constant` times missed^(N - the largest count) ∏ N!/(N - count)!.
    constant: LogScaled  # (chains,)
    counts: Float[Array, "chains slots counts"]
    missed: LogScaled  # (chains, slots)
    survival: Probability  # (chains, steps)
    rates: NaturalValues  # (chains, steps)
    recruits: Bool[Array, "chains steps"]
    slots: Int[Array, "chains periods"]
    # The slot of the last count, or -1 if there is none.
    last: Int[Array, " chains"]
    dynamics: Dynamics = field(metadata={"static": True})

    @property
    def steps(self) -> int:
        return self.recruits.shape[1]

    @property
    def ahead(self) -> Bool[Array, "chains slots"]:
        """The slots after the last count, where N is only forecast."""
        return jnp.arange(self.steps + 1) > self.last[:, None]

    @property
    def is_log_linear(self) -> bool:
        """Whether a step's generating function is exponential in N, so that a tilt flattens it."""
        heavy = "gain_alpha" in self.rates and self.dynamics.parents != "none"
        return self.dynamics.linear and not heavy

    @property
    def least(self) -> Float[Array, "chains slots"]:
        return self.counts.max(-1)

    @property
    def gain_size(self) -> LogScaled | None:
        return bounded(self.rates["gain_alpha"]) if "gain_alpha" in self.rates else None

    def gains(
        self, parents: Float[Array, "chains steps nodes"], immigrants: bool = True
    ) -> LogScaled:
        """Mean gains. The last axis has length 1 if they depend on nobody."""
        rates = {name: rate for name, rate in self.rates.items() if immigrants or name != "iota"}
        mean = self.dynamics.gain_mean(indexed(rates, (..., None)), parents)
        return mean.or_zero(self.recruits[..., None])


def steps_per_unit(structure: Structure) -> int:
    """Gains that depend on the survivors take a step of their own, after the deaths."""
    return 2 if structure.dynamics.parents == "survivors" else 1


def count_steps(structure: Structure, survey: Survey, planned: int | None) -> int:
    if structure.is_static(survey):
        return 0
    longest = 1 if structure.poisson_arrivals else 2**survey.gap_bits - 1
    return planned or survey.y.shape[1] * longest * steps_per_unit(structure)


def timeline_of(
    structure: Structure, values: Values, survey: Survey, planned: int | None
) -> Timeline:
    sites = len(survey.y)
    steps = count_steps(structure, survey, planned)
    natural = structure.to_natural(values)
    lengths = 1 if structure.poisson_arrivals else survey.gaps * steps_per_unit(structure)
    slots = jnp.cumsum(jnp.where(survey.moves & survey.relevant & (steps > 0), lengths, 0), 1)
    # The period that each slot belongs to, or leads to.
    slot = jnp.arange(steps + 1)
    period = jnp.minimum((slots[:, None, :] < slot[:, None]).sum(-1), slots.shape[1] - 1)
    left = jnp.take_along_axis(slots, period, 1) - slot

    constant, counts, missed = _evidence(structure, natural, survey.y, pooled=steps == 0)
    counts = jnp.where(left[..., None] == 0, jnp.take_along_axis(counts, period[..., None], 1), 0)
    missed = _gathered(missed, period).or_one(left == 0)

    dynamics, rates = _rates(structure, values, survey, steps)
    rates, left = _gathered(rates, period[:, 1:]), left[:, 1:]
    thins = recruits = left >= 0
    if steps_per_unit(structure) == 2:
        thins, recruits = thins & (left % 2 == 1), recruits & (left % 2 == 0)
    certain = LogScaled(jnp.zeros(left.shape, survey.y.dtype))
    stay, leave = rates["omega"] if dynamics.survives else (certain.times_exp(LOG_ZERO), certain)
    survival = Probability(stay.or_one(thins), leave.or_zero(thins))

    def by_site(weight: LogScaled) -> LogScaled:
        return weight.map(lambda part: jnp.broadcast_to(part, (sites,)))

    lam = by_site(natural["lam"])
    alpha = by_site(bounded(natural["alpha"])) if "alpha" in natural else None
    last = jnp.where(survey.surveyed, slots, -1).max(1)
    line = Timeline(
        lam, alpha, constant, counts, missed, survival, rates, recruits, slots, last, dynamics
    )
    return _with_empty_starts(line) if "psi" in natural else line


def _gathered(tree: Any, period: Int[Array, "sites slots"]) -> Any:
    def gather(part: Array) -> Array:
        if part.shape[1] == 1:
            return jnp.broadcast_to(part, period.shape)
        return jnp.take_along_axis(part, period, 1, mode="promise_in_bounds")

    return jax.tree.map(gather, tree)


def _evidence(
    structure: Structure,
    natural: NaturalValues,
    y: Float[Array, "sites periods cells"],
    pooled: bool,
) -> tuple[LogScaled, Float[Array, "sites periods counts"], LogScaled]:
    """Where N never changes, all of the periods are pooled into the first."""
    constant, (missed,) = structure.protocol.emission_factors(
        y, natural, Points(jnp.zeros(1, y.dtype))
    )
    missed = missed.map(lambda part: jnp.broadcast_to(part, y.shape[:2]))
    counts = jnp.nan_to_num(structure.protocol.binomial_counts(y))
    if not pooled:
        return constant.prod(), counts, missed
    least = counts.max(-1)
    constant *= missed ** (least.max(1, keepdims=True) - least)
    return constant.prod(), counts.reshape(len(y), 1, -1), missed.prod()[:, None]


def _rates(
    structure: Structure, values: Values, survey: Survey, steps: int
) -> tuple[Dynamics, NaturalValues]:
    if steps == 0:
        nothing = jnp.zeros((1, 1), survey.y.dtype)
        return DYNAMICS["reshuffle"], {"lam": LogScaled(nothing)}
    if structure.poisson_arrivals:
        survival, gains = Arrivals.of(structure, values, survey)
        return DYNAMICS["constant"], {"omega": survival, "gamma": gains}
    return structure.dynamics, structure.to_natural(structure.rates(values))


def _with_empty_starts(line: Timeline) -> Timeline:
    arrives = line.gains(jnp.zeros((1, 1, 1), line.counts.dtype)).log[..., 0] > LOG_ZERO / 2
    reached = jnp.pad(lax.cummax(arrives.astype(jnp.int32), 1), ((0, 0), (1, 0))) > 0
    possible = (reached | (line.least == 0)).all(1)
    # A chain that cannot give its counts has no posterior to look for, so it is given none.
    empty = dataclasses.replace(
        line,
        lam=line.lam.or_zero(jnp.zeros_like(possible)),
        constant=line.constant.or_zero(possible),
        counts=jnp.where(possible[:, None, None], line.counts, 0),
    )
    return jax.tree.map(lambda *halves: jnp.concatenate(halves), line, empty)
