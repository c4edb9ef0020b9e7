"""The likelihood as a NumPyro distribution. It needs the `numpyro` extra."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxnmix.core.dense.forward import Chain
from jaxnmix.core.dense.sampling import sample_counts
from jaxnmix.core.protocols import Protocol
from jaxnmix.errors import InputError
from jaxnmix.model.pure import log_likelihood, natural_inputs

try:
    from numpyro.distributions import Distribution, constraints
except ImportError as error:
    raise ImportError("jaxnmix.numpyro needs NumPyro. Run: pip install numpyro") from error

__all__ = ["NMixture"]


class NMixture(Distribution):
    """A site's counts with N summed out, so that NUTS can sample everything else.

    The batch is the sites, and an event is one site's counts. The arguments after `shape`, which
    is that of the counts, are those of `log_likelihood`. NaN in the counts means not surveyed.

    >>> numpyro.sample("y", NMixture(y.shape, lam=lam, gamma=1.0, omega=0.8, p=p, K=60), obs=y)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("parameters",)
    pytree_aux_fields = ("options",)

    def __init__(
        self,
        shape: tuple[int, ...],
        *,
        K: int | None = None,
        mixture: str = "poisson",
        dynamics: str = "constant",
        gains: str = "poisson",
        protocol: str | Protocol = "count",
        times: Int[ArrayLike, "*sites periods"] | None = None,
        **parameters: ArrayLike | None,
    ) -> None:
        if not isinstance(shape, tuple) or len(shape) not in (2, 3):
            raise InputError(
                "NMixture's first argument is the shape of the counts, such as y.shape."
            )
        # Options are part of a compiled program's identity, so they must be hashable.
        rows = None if times is None else tuple(map(tuple, np.atleast_2d(times).tolist()))
        times = rows[0] if rows is not None and len(rows) == 1 else rows  # type: ignore[assignment]
        self.options = (K, mixture, dynamics, gains, protocol, times)
        self.parameters = parameters
        super().__init__(shape[:1], shape[1:], validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.nonnegative_integer, len(self.event_shape))

    def log_prob(self, value: Float[ArrayLike, "*counts"]) -> Float[Array, "... sites"]:
        if np.ndim(value) > len(self.shape()):
            return jax.vmap(self.log_prob)(jnp.asarray(value))
        names = ("K", "mixture", "dynamics", "gains", "protocol", "times")
        options: dict[str, Any] = dict(zip(names, self.options, strict=True)) | self.parameters
        return log_likelihood(value, **options)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*counts"]:
        if (K := self.options[0]) is None:
            raise InputError("Drawing counts needs a bound on N. Give NMixture a K.")
        structure, _, values, survey = natural_inputs(
            np.zeros(self.shape()), *self.options, self.parameters
        )
        chain = Chain(structure, values, survey, K)
        keys = jax.random.split(key, math.prod(sample_shape))
        counts = jax.lax.map(lambda key: sample_counts(chain, key), keys)
        return counts.reshape(self.shape(sample_shape))
