"""The American robin analysis of Dail and Madsen (2011, section 5.2), with its 24 models."""

import argparse
import itertools
import warnings
from pathlib import Path

import jaxnmix as nm

DYNAMICS = ("closed", "constant", "autoreg", "reshuffle")
MIXTURES = ("poisson", "negbin")
DETECTION = {"constant": "~ 1", "linear": "~ I(year - 2002)", "factor": "~ factor(year)"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds robin.csv")
    parser.add_argument("--dynamics", nargs="+", default=DYNAMICS, choices=DYNAMICS)
    parser.add_argument("--detection", nargs="+", default=list(DETECTION), choices=DETECTION)
    parser.add_argument("--replicates", type=int, default=1000, help="for goodness of fit")
    options = parser.parse_args()
    counts = nm.read_counts(options.data / "robin.csv", site="site", period="year", count="count")

    models = {
        f"{dynamics}, {mixture}, p {p}": nm.Model(
            dynamics=dynamics, mixture=mixture, p=DETECTION[p]
        )
        for dynamics, mixture, p in itertools.product(options.dynamics, MIXTURES, options.detection)
    }
    # These data cannot support several of the candidates, and the table says which.
    with warnings.catch_warnings(action="ignore", category=nm.JaxnmixWarning):
        fits = nm.fit_all(models, counts)
        table = nm.compare(fits)[["k", "loglik", "AIC", "delta", "weight"]]
    for name, fit in fits.items():
        table.loc[name, ["2003", "2008"]] = fit.abundance()["estimate"].iloc[[0, -1]].to_numpy()
        table.loc[name, "warnings"] = " ".join({w.split("Warning")[0]: 0 for w in fit.warnings})
    print(table.round(2).to_string())

    chosen = nm.fit(nm.Model(), counts)
    print("\nThe paper's choice: constant, poisson, p constant")
    print(chosen.abundance().round(2), chosen.trend().round(4), sep="\n")
    print(chosen.goodness_of_fit(options.replicates, seed=1))
    for p in ("constant", "linear"):
        print(f"\nWith p {p}:", nm.closure_test(nm.Model(p=DETECTION[p]), counts))
    for larger in (nm.Model(p=DETECTION["linear"]), nm.Model(mixture="negbin")):
        print(f"\nAgainst {larger}:", nm.likelihood_ratio_test(chosen, nm.fit(larger, counts)))


if __name__ == "__main__":
    main()
