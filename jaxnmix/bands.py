"""The breaks between bands of distance, which both a protocol and a reader take."""

from typing import Any

import numpy as np

from jaxnmix.errors import InputError


def checked_breaks(breaks: Any) -> tuple[float, ...]:
    try:
        ends = np.asarray(breaks, float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.ndim != 1 or len(ends) < 2:
        raise InputError(
            f"breaks must be the ends of the bands, such as [0, 25, 50], not {breaks!r}."
        )
    listed = ", ".join(f"{end:g}" for end in ends)
    if not np.isfinite(ends).all():
        raise InputError(f"The breaks {listed} must be finite. Leave out a band with no outer end.")
    if ends.min() < 0:
        raise InputError(f"The breaks {listed} include a negative distance. Start from 0 or above.")
    if (np.diff(ends) <= 0).any():
        raise InputError(f"The breaks {listed} are out of order. Each must exceed the one before.")
    return tuple(ends.tolist())
