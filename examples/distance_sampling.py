"""Density from simulated line transects of unequal length, with a row for each detection."""

import argparse

import numpy as np
import pandas as pd

import jaxnmix as nm

BREAKS = [0, 15, 30, 45, 60, 80]


def survey(rng):
    """The true density is 1.5 animals a hectare at average cover, and wind shortens the view."""
    sites = pd.DataFrame({"site": range(1, 121), "length": rng.uniform(300, 1200, 120).round()})
    sites["cover"], sites["wind"] = rng.normal(size=(2, 120))
    hectares = 2 * 100 * sites["length"] / 1e4
    animals = sites.loc[
        sites.index.repeat(rng.poisson(1.5 * np.exp(0.4 * sites["cover"]) * hectares))
    ]
    distance, scale = rng.uniform(0, 100, len(animals)), 35 * np.exp(-0.25 * animals["wind"])
    seen = rng.random(len(animals)) < np.exp(-((distance / scale) ** 2) / 2)
    return animals.assign(distance=distance.round(1))[seen][["site", "distance"]], sites


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", help="write an HTML report to this file")
    path = parser.parse_args().report
    detections, sites = survey(np.random.default_rng(1))
    counts = nm.Counts.from_distances(detections, sites=sites, breaks=BREAKS)
    print(*counts.notes, sep="\n")
    models = {
        key: nm.Model(
            lam="~ cover",
            dynamics="closed",
            protocol=nm.Distance(BREAKS, key=key, scale="~ wind", length="length"),
        )
        for key in ("halfnormal", "exponential", "hazard")
    }
    fits = nm.fit_all(models, counts)
    table = nm.compare(fits)
    best = fits[table.index[0]]
    print(table[["k", "AIC", "delta"]].round(2), best, best.detection().round(3), sep="\n\n")
    truth = np.average(1.5 * np.exp(0.4 * sites["cover"]), weights=sites["length"])
    print(f"\nAnimals a hectare, which is {truth:.2f} in truth\n{best.density().round(2)}")
    if path:
        nm.report(best, path)


if __name__ == "__main__":
    main()
