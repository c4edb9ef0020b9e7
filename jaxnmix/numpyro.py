"""The likelihood as a NumPyro distribution. It needs the `numpyro` extra."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxnmix.core.compiling import array_module
from jaxnmix.core.dense.sampling import sample_counts
from jaxnmix.core.parameters import AXES
from jaxnmix.core.protocols import Protocol
from jaxnmix.errors import InputError
from jaxnmix.model.options import structure_of
from jaxnmix.model.pure import log_likelihood, natural_inputs

try:
    from numpyro.distributions import Distribution, constraints
except ImportError as error:
    raise ImportError("jaxnmix.numpyro needs NumPyro. Run: pip install numpyro") from error

__all__ = ["NMixture"]

Parameters = dict[str, Any]

_OPTIONS = ("K", "mixture", "dynamics", "gains", "protocol", "times")


class NMixture(Distribution):
    """A site's counts with N summed out, so that NUTS can sample everything else.

    The batch is the sites, and an event is one site's counts. NaN in the counts means not surveyed.
    In a NumPyro model, write `numpyro.sample("y", NMixture(y.shape, …), obs=y)`.

    Args:
        shape: That of the counts: (sites, periods) or (sites, periods, visits).
        K: The largest N in the sums, as for `log_likelihood`. Drawing counts always needs it.
        mixture: The mixture, as for `Model`.
        dynamics: The dynamics, as for `Model`.
        gains: The distribution of the gains, as for `Model`.
        protocol: The protocol, as for `Model`.
        times: Whole numbers, (periods,) or (sites, periods). They cannot be traced.
        validate_args: If true, a traced count that is out of range has a log probability of −∞.
        **parameters: Natural-scale values, as for `log_likelihood`. Further leading axes, as from
            an outer plate, are further axes of the batch.

    Examples:
        >>> from jaxnmix.numpyro import NMixture
        >>> survey = NMixture((60, 4, 3), lam=4.0, gamma=1.0, omega=0.8, p=0.6, K=60)
        >>> survey.batch_shape, survey.event_shape
        ((60,), (4, 3))
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("parameters",)
    pytree_aux_fields = ("options", "axes")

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
        validate_args: bool | None = None,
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
        self.parameters = {
            name: jnp.asarray(value) if isinstance(value, list | tuple) else value
            for name, value in parameters.items()
            if value is not None
        }
        optional = ("iota" in self.parameters, "phi" in self.parameters)
        structure = structure_of(mixture, dynamics, gains, protocol, *optional)
        self.axes = tuple((p.name, AXES[p.level]) for p in structure.parameters)
        outer = np.broadcast_shapes(*self._outer_shapes().values())
        super().__init__((*outer, shape[0]), shape[1:], validate_args=validate_args)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.nonnegative_integer, len(self.event_shape))

    def log_prob(self, value: Float[ArrayLike, "*counts"]) -> Float[Array, "... sites"]:
        """The log probability of each site's counts.

        Args:
            value: The counts, after any further leading axes.

        Returns:
            An array shaped (…, sites).

        Examples:
            >>> from jaxnmix.numpyro import NMixture
            >>> survey = NMixture((1, 1), lam=6.0, p=0.5, dynamics="closed", K=60)
            >>> round(survey.log_prob(np.zeros((1, 1))).item(), 3)
            -3.0
        """
        xp, event = array_module(value), len(self.event_shape)
        value = xp.asarray(value)
        site_shape = np.broadcast_shapes(value.shape[-event - 1 : -event], self.batch_shape[-1:])
        outer = value.shape[: -event - 1]
        counts = xp.broadcast_to(value, (*outer, *site_shape, *value.shape[-event:]))
        options: dict[str, Any] = dict(zip(_OPTIONS, self.options, strict=True))
        result = self._over_outer_axes(
            lambda y, parameters: log_likelihood(y, **options, **parameters), counts, outer
        )
        if not self._validate_args:
            return result
        return jnp.where(self.support(jnp.where(jnp.isnan(value), 0, value)), result, -jnp.inf)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*counts"]:
        """Draw counts for every survey.

        Args:
            key: A JAX random key.
            sample_shape: Leading axes of independent draws.

        Returns:
            Counts shaped as `sample_shape`, then the batch, then the event.

        Examples:
            >>> from jaxnmix.numpyro import NMixture
            >>> survey = NMixture((5, 1, 3), lam=6.0, p=0.5, dynamics="closed", K=60)
            >>> survey.sample(jax.random.key(1)).shape
            (5, 1, 3)
        """
        if (K := self.options[0]) is None:
            raise InputError("Drawing counts needs a bound on N. Give NMixture a K.")
        shape = (self.batch_shape[-1], *self.event_shape)

        def draw(key: PRNGKeyArray, parameters: Parameters) -> Float[Array, "*counts"]:
            structure, _, values, survey = natural_inputs(
                np.zeros(shape), *self.options, parameters
            )
            return sample_counts(structure, values, survey, K, key).reshape(shape)

        outer = (*sample_shape, *self.batch_shape[:-1])
        keys = jax.random.split(key, math.prod(outer))
        return self._over_outer_axes(
            draw, keys.reshape(outer + keys.shape[1:]), outer, in_turn=True
        )

    def _outer_shapes(self) -> dict[str, tuple[int, ...]]:
        """The axes of each parameter that come before the sites."""
        axes = dict(self.axes)
        return {n: np.shape(value)[: -axes.get(n, 3)] for n, value in self.parameters.items()}

    def _over_outer_axes(
        self,
        function: Callable[..., Array],
        first: Any,
        outer: tuple[int, ...],
        in_turn: bool = False,
    ) -> Array:
        """`function(first, parameters)`, broadcast over the axes before the sites."""
        shapes = self._outer_shapes()
        if not (whole := np.broadcast_shapes(outer, *shapes.values())):
            return function(first, self.parameters)

        def flat(array: Any, own: tuple[int, ...]) -> Array:
            inner = np.shape(array)[len(own) :]
            return jnp.broadcast_to(array, whole + inner).reshape(-1, *inner)

        varying = {name: flat(self.parameters[name], own) for name, own in shapes.items() if own}
        result = jax.lax.map(
            lambda pair: function(pair[0], self.parameters | pair[1]),
            (flat(first, outer), varying),
            batch_size=None if in_turn else math.prod(whole),
        )
        return result.reshape(whole + result.shape[1:])
