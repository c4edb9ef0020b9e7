"""Simulate survey.csv: 60 sites, 5 years and 3 visits a year. No animals were counted.

Abundance starts as Poisson with log mean 2.1 - 0.001 elev. Each year an animal survives with
probability 0.7, and each site gains a Poisson number with mean 1.5. A visit finds an animal with
logit probability 1 - 0.35 wind.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

SITES, YEARS, VISITS, MISSED = 60, range(2019, 2024), 3, 18


def simulate(seed: int = 1) -> pd.DataFrame:
    # NumPy promises that RandomState draws the same numbers in every release.
    rng = np.random.RandomState(seed)
    elev = rng.randint(200, 1600, SITES)
    abundance = [rng.poisson(np.exp(2.1 - 0.001 * elev))]
    for _ in YEARS[1:]:
        abundance.append(rng.binomial(abundance[-1], 0.7) + rng.poisson(1.5, SITES))
    wind = rng.gamma(3, 0.7, (SITES, len(YEARS), VISITS)).round(1)
    detection = 1 / (1 + np.exp(0.35 * wind - 1))
    count = rng.binomial(np.stack(abundance, 1)[..., None], detection)

    sites = [f"S{number + 1:02}" for number in range(SITES)]
    rows = pd.MultiIndex.from_product(
        [sites, YEARS, range(1, VISITS + 1)], names=["site", "year", "visit"]
    )
    survey = rows.to_frame(index=False).assign(
        count=pd.array(count.ravel(), "Int64"),
        elev=elev.repeat(len(YEARS) * VISITS),
        wind=wind.ravel(),
    )
    survey.loc[rng.choice(len(survey), MISSED, replace=False), ["count", "wind"]] = None
    return survey


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("survey.csv")
    simulate().to_csv(path, index=False, na_rep="NA", lineterminator="\n")
