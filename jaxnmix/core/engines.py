"""The ways to sum over N, behind one interface."""

from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnmix.core import dense
from jaxnmix.core.multinomial import Multinomial
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey

# Each site's log-likelihood, and whether it may have lost accuracy.
Evaluation = tuple[Float[Array, " sites"], Bool[Array, " sites"]]
# Values of N, and their probabilities given all of the site's counts.
Posterior = tuple[Float[Array, "sites periods nodes"], Float[Array, "sites periods nodes"]]


class Engine(Protocol):
    def __hash__(self) -> int:
        """It is part of a compiled program's identity."""

    def evaluate(self, structure: Structure, values: Values, survey: Survey) -> Evaluation: ...

    def posterior(self, structure: Structure, values: Values, survey: Survey) -> Posterior: ...

    def work(self, structure: Structure, values: Values, survey: Survey) -> int:
        """How many numbers the pass holds for one site."""


@dataclass(frozen=True)
class Dense:
    """The sum over 0…K."""

    K: int

    def evaluate(self, structure: Structure, values: Values, survey: Survey) -> Evaluation:
        loglik = dense.site_log_likelihood(structure, values, survey, self.K)
        return loglik, jnp.zeros(loglik.shape, bool)

    def posterior(self, structure: Structure, values: Values, survey: Survey) -> Posterior:
        mass = dense.posterior(structure, values, survey, self.K)
        return jnp.broadcast_to(jnp.arange(self.K + 1, dtype=mass.dtype), mass.shape), mass

    def work(self, structure: Structure, values: Values, survey: Survey) -> int:
        return dense.site_work(structure, values, survey, self.K)


@dataclass(frozen=True)
class ClosedForm:
    """One period of a multinomial protocol with Poisson N, whose cells are independent counts."""

    def evaluate(self, structure: Structure, values: Values, survey: Survey) -> Evaluation:
        assert isinstance(structure.protocol, Multinomial)
        likelihood = structure.protocol.poisson_likelihood(survey.y, structure.decode(values))
        return likelihood.logarithm, jnp.zeros(len(survey.y), bool)

    def posterior(self, structure: Structure, values: Values, survey: Survey) -> Posterior:
        """The mean alone, as one node: those seen, and a Poisson number of others."""
        assert isinstance(structure.protocol, Multinomial)
        decoded = structure.decode(values)
        unseen = structure.protocol.outcomes(survey.y, decoded).no * decoded["lam"][:, None]
        mean = (jnp.nansum(survey.y, -1) + unseen.value)[..., None]
        return mean, jnp.ones_like(mean)

    def work(self, structure: Structure, values: Values, survey: Survey) -> int:
        return dense.site_work(structure, values, survey, 0)
