"""Effort, such as a line's length or a point's visits, to which abundance is in proportion."""

import math
import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.core.protocols import Protocol
from jaxnmix.core.structure import Structure
from jaxnmix.data.counts import Counts
from jaxnmix.data.formulas.syntax import Node
from jaxnmix.data.formulas.values import as_number
from jaxnmix.data.formulas.variables import from_counts
from jaxnmix.data.labels import find_name
from jaxnmix.errors import InputError


def completed(protocol: Protocol, formulas: Mapping[str, str], counts: Counts) -> Protocol:
    """The protocol with what the counts know. A flat file's effort serves if no formula has it."""
    words = re.findall(r"[\w.]+", " ".join([*formulas.values(), *map(str, protocol.exposure)]))
    flat = (name for name, reading in counts._readings.items() if reading.role == "effort")
    effort = next((name for name in flat if find_name(name, set(words)) is None), None)
    return protocol.completed(counts.breaks, counts._replicates, effort)


def with_known_effort(protocol: Protocol, counts: Counts) -> Counts:
    """A period with no survey takes its site's mean effort, so that it has an expected density."""
    for name in protocol.exposure:
        if find_name(name, counts.visit_covs):
            raise InputError(
                f"{name!r} differs between the visits of a period. Name their column with period=, "
                "or give each site its total effort and add its visits up with visit=False."
            )
        if (found := find_name(name, counts.period_covs)) and found not in counts.levels:
            made, values = ~np.isnan(counts.y).all(-1), counts.period_covs[found]
            usual = pd.DataFrame(values).where(made).mean(axis=1).to_numpy()[:, None]
            filled = np.where(made | (values > 0), values, usual)
            counts = counts._with(period_covs={**counts.period_covs, found: filled})
    return counts


def with_offsets(
    structure: Structure,
    formulas: Mapping[str, str],
    fixed: Mapping[str, float],
    unscaled: Collection[str],
) -> tuple[dict[str, str], dict[str, str]]:
    """The formulas with the log of effort added, and one with no terms for each fixed number."""
    exposure = structure.protocol.exposure
    constant = math.prod(one for one in exposure if not isinstance(one, str))
    names = [str(Node("name", one)) for one in exposure if isinstance(one, str)]

    def offsets(number: float) -> str:
        return "".join(f" + offset(log({one}))" for one in [*[number] * (number != 1), *names])

    scaled = [p.name for p in structure.parameters if exposure and structure.counts_animals(p)]
    return (
        {name: text + offsets(constant) * (name in scaled) for name, text in formulas.items()},
        {
            name: "~ 0" + (offsets(constant * value) or " + offset(0)")
            for name, value in fixed.items()
            if value and name in scaled and name not in unscaled
        },
    )


def effort_of(protocol: Protocol, counts: Counts) -> Float[np.ndarray, "sites periods"]:
    effort = np.ones(counts.y.shape[:2])
    for one in protocol.exposure:
        effort *= as_number(from_counts(one, counts, "period")) if isinstance(one, str) else one
    return effort
