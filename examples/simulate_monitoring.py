"""Simulate monitoring.csv: 60 sites, 8 years and 3 visits a year. No animals were counted.

Abundance starts as Poisson with log mean 1.4 + 0.9 forest. Each year an animal survives with
probability 0.75, and each site gains a Poisson number with mean 1. A visit finds an animal with
logit probability 0.9 - 0.3 wind, plus the skill of its observer, which is normal with standard
deviation 0.8. Six observers work in a year, and two of them are replaced for the next.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

SITES, YEARS, VISITS, MISSED = 60, range(2016, 2024), 3, 30
TEAM, REPLACED = 6, 2


def simulate(seed: int = 1) -> tuple[pd.DataFrame, pd.Series]:
    """The survey, and the true number of animals at all its sites in each year."""
    # NumPy promises that RandomState draws the same numbers in every release.
    rng, shape = np.random.RandomState(seed), (SITES, len(YEARS), VISITS)
    forest = rng.uniform(0, 1, SITES).round(2)
    years = [rng.poisson(np.exp(1.4 + 0.9 * forest))]
    for _ in YEARS[1:]:
        years.append(rng.binomial(years[-1], 0.75) + rng.poisson(1, SITES))
    abundance = np.stack(years, 1)

    observer = rng.randint(TEAM, size=shape) + REPLACED * np.arange(len(YEARS))[:, None]
    skill = rng.normal(0, 0.8, observer.max() + 1)
    wind = rng.gamma(3, 0.7, shape).round(1)
    detection = 1 / (1 + np.exp(-(0.9 - 0.3 * wind + skill[observer])))
    count = rng.binomial(abundance[..., None], detection)

    sites = [f"S{number + 1:02}" for number in range(SITES)]
    rows = pd.MultiIndex.from_product(
        [sites, YEARS, range(1, VISITS + 1)], names=["site", "year", "visit"]
    )
    survey = rows.to_frame(index=False).assign(
        count=pd.array(count.ravel(), "Int64"),
        forest=forest.repeat(len(YEARS) * VISITS),
        wind=wind.ravel(),
        observer=[chr(ord("A") + number) for number in observer.ravel()],
    )
    missed = rng.choice(len(survey), MISSED, replace=False)
    survey.loc[missed, ["count", "wind", "observer"]] = None
    return survey, pd.Series(abundance.sum(0), pd.Index(YEARS, name="year"), name="animals")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", default=Path(__file__).with_name("monitoring.csv"))
    path = parser.parse_args().path
    survey, truth = simulate()
    survey.to_csv(path, index=False, na_rep="NA", lineterminator="\n")
    print("The true number of animals at all the sites:", truth.to_string(), sep="\n")


if __name__ == "__main__":
    main()
