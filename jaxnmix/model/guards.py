"""Checks on the arrays that pure functions take: errors where they are concrete, else NaN."""

from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnmix.core.compiling import is_traced
from jaxnmix.core.protocols import Protocol
from jaxnmix.data.arrays import check_counts, count_array
from jaxnmix.errors import InputError


def checked_counts(y: Any, protocol: Protocol, K: int | None) -> Any:
    """y as (sites, periods, cells)."""
    if is_traced(y):
        y = jnp.asarray(y, jnp.result_type(float, y))
        if y.ndim not in (2, 3):
            raise InputError(f"y has shape {y.shape}. It must be (sites, periods[, visits]).")
        return y.reshape(*y.shape[:2], -1)
    counts = count_array(y, None)
    if not np.isnan(counts).all():
        check_counts(counts, lambda index: f"y{list(index)}")
    check_suits(counts, protocol, K)
    return counts


def check_suits(y: Float[np.ndarray, "sites periods cells"], protocol: Protocol, K: Any) -> None:
    """Refuse counts that this protocol and this bound could never give."""
    if (y > protocol.largest_count).any():
        raise InputError(
            f"The {protocol.name} protocol takes 0 or 1, but the counts reach {np.nanmax(y):.0f}. "
            "Use protocol='count', or reduce the counts to 0 and 1."
        )
    if K is not None and checked_bound(K) < (least := protocol.min_abundance(y).max()):
        raise InputError(
            f"K = {K} is below a count: at least {least:.0f} animals were seen at one site in one "
            "period. Give a K well above that, or let fit choose it."
        )


def checked_bound(K: Any) -> int:
    if isinstance(K, bool) or not isinstance(K, Real) or not (K >= 1 and K % 1 == 0):  # type: ignore[operator]
        raise InputError(f"K must be a whole number of at least 1 (and not traced), not {K!r}.")
    return int(float(K))


def site_is_valid(
    y: Float[Array, "sites periods cells"], protocol: Protocol
) -> Bool[Array, " sites"]:
    most = min(protocol.largest_count, float(jnp.finfo(y.dtype).max))
    return ~((y < 0) | (y > most) | (jnp.floor(y) < y)).any((1, 2))
