"""What follows when a covariate is missing."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxnmix.core.parameters import Parameter
from jaxnmix.core.protocols import Protocol
from jaxnmix.data.arrays import first_true
from jaxnmix.data.counts import Counts, place
from jaxnmix.data.design import Design
from jaxnmix.errors import DataWarning, InputError

Observed = Float[np.ndarray, "sites periods cells"]


def used_rows(
    protocol: Protocol, y: Observed, counts: Counts
) -> dict[str, Bool[np.ndarray, "..."]]:
    """By level, the rows that some count depends on."""
    recorded = ~np.isnan(y)
    surveyed = recorded.any(-1)
    counted_later = np.logical_or.accumulate(surveyed[:, ::-1], 1)[:, ::-1]
    steps = counted_later[:, 1:].copy() if y.shape[1] > 1 else np.zeros_like(surveyed)
    # The first step's rates also carry a site that starts late.
    steps[:, 0] |= counted_later[:, 0] & (counts.times[:, 0] > counts.times.min())
    visits = protocol.surveyed_occasions(recorded, counts.occasions)
    return {"site": counted_later[:, 0], "step": steps, "period": surveyed, "visit": visits}


def leave_out(
    protocol: Protocol, free: Sequence[Parameter], designs: Mapping[str, Design], counts: Counts
) -> tuple[Observed, tuple[DataWarning, ...]]:
    """The counts without those whose abundance or detection has a missing covariate."""
    y, warnings = counts.y, []
    for parameter in free:
        design = designs[parameter.name]
        if parameter.level == "step" or not design.missing.any():
            continue
        unknown = design.missing & used_rows(protocol, y, counts)[parameter.level]
        if not unknown.any():
            continue
        if parameter.level == "visit":
            unusable = protocol.unusable_cells(unknown, y.shape[2])
        else:
            unusable = unknown.reshape(unknown.shape + (1,) * (3 - unknown.ndim))
        lost = unknown.sum() if parameter.level == "site" else (unusable & ~np.isnan(y)).sum()
        what = ("site" if parameter.level == "site" else "count") + ("" if lost == 1 else "s")
        warnings.append(
            DataWarning(
                f"Left out {lost:,} {what}, because {parameter.name} depends on a missing value "
                f"of {_absent(design, unknown)} (first at {place(counts, first_true(unknown))})."
            )
        )
        y = np.where(unusable, np.nan, y)
    if np.isnan(y).all():
        raise InputError(f"No counts are left to fit. {' '.join(map(str, warnings))}")
    return y, tuple(warnings)


def check_rates(
    free: Sequence[Parameter],
    designs: Mapping[str, Design],
    used: Bool[np.ndarray, "sites steps"],
    counts: Counts,
) -> None:
    for parameter in free:
        design = designs[parameter.name]
        if parameter.level == "step" and (unknown := design.missing & used).any():
            index = first_true(unknown)
            raise InputError(
                f"{', '.join(design.missing_variables(index))} is missing at "
                f"{place(counts, index)}, and a later count depends on {parameter.name} there. "
                "Fill in the value, or remove that site's later counts."
            )


def _absent(design: Design, unknown: Bool[np.ndarray, "..."]) -> str:
    places = np.argwhere(unknown)[:1000]
    names = (name for index in places for name in design.missing_variables(tuple(index)))
    return " or ".join(dict.fromkeys(names))
