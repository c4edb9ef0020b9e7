"""The windowed likelihood and posterior, behind the interface that every engine has."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxnmix.core.engines import Evaluation, Posterior
from jaxnmix.core.multinomial import Multinomial
from jaxnmix.core.parameters import Values
from jaxnmix.core.protocols import RepeatedCounts
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows.checks import disagreement, doubtful
from jaxnmix.core.windows.frames import spreads_of
from jaxnmix.core.windows.mixing import weighted
from jaxnmix.core.windows.posterior import posterior
from jaxnmix.core.windows.saddle import find_saddle
from jaxnmix.core.windows.sweep import Mesh, sweep
from jaxnmix.core.windows.timeline import timeline_of


def serves(structure: Structure) -> bool:
    """Whether a period's evidence has the form that windows need: a power times factorials."""
    counted = type(structure.protocol) is RepeatedCounts and not structure.availability
    exact = structure.dynamics.approximation is None
    return exact and (counted or isinstance(structure.protocol, Multinomial))


def next_side(side: float) -> int:
    """The next size in a short list, so that similar problems share compiled programs."""
    if side <= 10:
        return 10
    step = 2 ** (int(math.log2(side)) - 2)
    return step * math.ceil(side / step)


@dataclass(frozen=True)
class Windows:
    """Sums over windows of N, which follow the parameters. Only their sizes are fixed."""

    side: int = 10  # a window has side² nodes
    gain_nodes: int = 100  # for negative binomial gains alone
    depth: float = 36.0  # a window leaves out about exp(-depth) of the posterior
    # The most single steps that a site takes. None allows for the longest gap in every period.
    steps: int | None = None

    def widened(self) -> "Windows":
        """Windows that reach further, with nodes that are closer together."""
        return Windows(next_side(2 * self.side), 2 * self.gain_nodes, 1.5 * self.depth, self.steps)

    @property
    def is_widest(self) -> bool:
        """Whether they have been widened three times. What is wrong then is not their size."""
        return self.depth > 120

    def covering(self, other: "Windows") -> "Windows":
        """These windows, with no fewer nodes than the others."""
        side, gain_nodes = max(self.side, other.side), max(self.gain_nodes, other.gain_nodes)
        return dataclasses.replace(self, side=side, gain_nodes=gain_nodes)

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

    def sample_paths(
        self,
        rng: np.random.Generator,
        structure: Structure,
        values: Values,
        survey: Survey,
        draws: int,
    ) -> Float[np.ndarray, "draws sites periods"]:
        """Whole-number draws from the joint posterior of N in every period."""
        from jaxnmix.core.windows.paths import sample_paths

        return sample_paths(rng, structure, values, survey, self.fine_mesh, self.steps, draws)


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
    return jnp.where(counted, loglik, 0.0), doubtful(line, saddle, loglik, error) & counted
