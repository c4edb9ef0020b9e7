"""The windowed likelihood and posterior, behind the interface that every engine has."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxnmix.core.engines import Engine, Evaluation, Posterior, RangeCheck, rounding_of_large_sums
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows import paths, plan
from jaxnmix.core.windows.checks import disagreement, inaccurate
from jaxnmix.core.windows.frames import spreads_of
from jaxnmix.core.windows.mixing import weighted
from jaxnmix.core.windows.posterior import posterior
from jaxnmix.core.windows.saddle import find_saddle
from jaxnmix.core.windows.sweep import Mesh, sweep
from jaxnmix.core.windows.timeline import timeline_of

# The depth after three widenings. What is wrong then is not the windows' size.
_DEEPEST = 120


@dataclass(frozen=True)
class Windows(Engine):
    """Sums over windows of N, which follow the parameters. Only their sizes are fixed."""

    side: int = 10  # a window has side² nodes
    gain_nodes: int = 100  # for negative binomial gains alone
    depth: float = 36.0  # a window leaves out about exp(-depth) of the posterior
    # The most single steps that a site takes. None allows for the longest gap in every period.
    steps: int | None = None

    def widened(
        self,
        structure: Structure,
        values: Values,
        survey: Survey,
        check: RangeCheck,
        ceiling: int | None,
    ) -> "Windows | None":
        if not check.finite.all():
            return None
        # If the parameters have moved to where more nodes are needed, that alone may be the cure.
        planned = plan_windows(structure, values, survey)
        side, gain_nodes = max(self.side, planned.side), max(self.gain_nodes, planned.gain_nodes)
        if (wider := dataclasses.replace(self, side=side, gain_nodes=gain_nodes)) != self:
            return wider
        if self.depth > _DEEPEST:
            return None
        return Windows(plan.next_side(2 * side), 2 * gain_nodes, 1.5 * self.depth, self.steps)

    @property
    def mesh(self) -> Mesh:
        return Mesh(self.side, self.gain_nodes, self.depth)

    @property
    def fine_mesh(self) -> Mesh:
        """For posteriors, which are computed once, and whose quantiles are read between nodes."""
        return Mesh(max(self.side, 20), max(self.gain_nodes, 400), self.depth)

    def evaluate(self, structure: Structure, values: Values, survey: Survey) -> Evaluation:
        """Each site's log-likelihood, and whether narrower, coarser windows disagree with it."""
        return _evaluate(self, structure, values, survey)

    def posterior(self, structure: Structure, values: Values, survey: Survey) -> Posterior:
        """Each node stands for the whole numbers around it. It is NaN where N was lost track of."""
        return posterior(structure, values, survey, self.fine_mesh, self.steps)

    def work(self, structure: Structure, values: Values, survey: Survey) -> int:
        return self.mesh.work(structure, survey, self.steps)

    def posterior_work(self, structure: Structure, values: Values, survey: Survey) -> int:
        return self.fine_mesh.work(structure, survey, self.steps)

    def forward_filter(self, structure: Structure, values: Values, survey: Survey) -> Any:
        whole = survey.followed_to_the_end()
        return paths.forward_filter(structure, values, whole, self.fine_mesh, self.steps)

    def sample_backward(
        self, rng: np.random.Generator, filtered: Any, draws: int
    ) -> Float[np.ndarray, "draws sites periods"]:
        return paths.sample_backward(rng, filtered, draws)

    def hessian_rounding(self, abundance: Float[Array, "sites periods"]) -> Any:
        return rounding_of_large_sums(abundance)


def plan_windows(structure: Structure, values: Values, survey: Survey) -> Windows:
    """Windows that suit these counts near these parameters. The arrays must be concrete."""
    usual = Windows(steps=plan.most_steps(structure, survey))
    if plan.is_regular(structure):
        return usual
    side, gain_nodes = plan.sizes(structure, values, survey, usual.mesh)
    return dataclasses.replace(usual, side=side, gain_nodes=gain_nodes)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(engine: Windows, structure: Structure, values: Values, survey: Survey) -> Evaluation:
    line = timeline_of(structure, values, survey, engine.steps)
    saddle = find_saddle(line)
    spreads = spreads_of(lax.stop_gradient(line), saddle)
    result = sweep(line, saddle.tilt, spreads, engine.mesh)
    chains = weighted(structure, values, line, result)
    loglik = chains.sum(0).logarithm
    error = disagreement(line, saddle, spreads, engine.mesh, result, chains)
    counted = survey.relevant[:, 0]
    return jnp.where(counted, loglik, 0.0), inaccurate(line, saddle, loglik, error) & counted
