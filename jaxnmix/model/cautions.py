"""Signs of a slip in the data or a formula, which are named before a search stalls on them."""

from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Bool, Float

from jaxnmix.core.structure import Structure
from jaxnmix.data.arrays import first_true
from jaxnmix.data.counts import Counts, place
from jaxnmix.data.design import Design
from jaxnmix.errors import DataWarning, InputError

Observed = Float[np.ndarray, "sites periods cells"]

# How many times larger than all the rest a count must be to be suspect, and to be beyond any model.
_SUSPECT, _IMPOSSIBLE = 50, 10_000
# The same for the range of an offset, on the link scale.
_SUSPECT_OFFSET, _IMPOSSIBLE_OFFSET = 12, 100


def cautions(
    structure: Structure, designs: Mapping[str, Design], y: Observed, counts: Counts
) -> Iterator[DataWarning]:
    faults = [_wild_counts(y, counts, _SUSPECT), *_wide_offsets(designs, _SUSPECT_OFFSET)]
    faults += structure.protocol.cautions(y)
    if (reading := structure.protocol.assumption(np.isnan(y))) is not None:
        where, words = reading
        faults.append(f"{words} The first is at {place(counts, first_true(where))}.")
    return (DataWarning(fault) for fault in faults if fault)


def check_can_be_fitted(designs: Mapping[str, Design], y: Observed, counts: Counts) -> None:
    faults = [_wild_counts(y, counts, _IMPOSSIBLE), *_wide_offsets(designs, _IMPOSSIBLE_OFFSET)]
    if any(faults):
        raise InputError(" ".join(filter(None, faults)))


def _wild_counts(y: Observed, counts: Counts, ratio: float) -> str:
    """A few counts that dwarf all others, and the other counts at their own sites too."""
    seen = np.sort(y[y > 0])
    few = max(len(seen) // 50, 3)
    if len(seen) <= 2 * few or not (jumps := seen[-few:] > ratio * (seen[-few - 1 : -1] + 3)).any():
        return ""
    wild: Bool[np.ndarray, "sites periods cells"] = y >= seen[-few:][jumps][0]
    # A colony is large on most visits.
    wild &= (2 * wild.sum((1, 2)) <= np.maximum((~np.isnan(y)).sum((1, 2)), 2))[:, None, None]
    if not wild.any():
        return ""
    first, others = first_true(wild), f" (and {wild.sum() - 1} more)" * bool(wild.sum() > 1)
    return (
        f"The count {y[first]:.0f} at {place(counts, first)}{others} is far above the rest, which "
        f"reach {seen[seen < y[wild].min()].max():.0f}. Is it a date or a code in the wrong "
        "column? Correct it, or make it missing. These models do not describe a passing flock."
    )


def _wide_offsets(designs: Mapping[str, Design], most: float) -> Iterator[str]:
    for name, design in designs.items():
        known = design.offset[~design.missing]
        if known.size and np.ptp(known) > most:
            yield (
                f"The offset of {name} runs from {known.min():.4g} to {known.max():.4g}. An offset "
                "is on the link scale, so an area or an effort goes in as offset(log(area))."
            )
