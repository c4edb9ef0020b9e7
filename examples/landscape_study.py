"""Measure regional totals with a spatial field and without, and rare species in a community."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import jaxnmix as nm

CELLS = pd.DataFrame(np.mgrid[:30, :30].reshape(2, -1).T, columns=["x", "y"])
FIELD = np.linalg.cholesky(np.exp(-cdist(CELLS, CELLS) / 4))


def counted(rng, lam, p, covariates):
    """Three visits to each site."""
    y = rng.binomial(rng.poisson(lam)[:, None, None], p, (len(lam), 1, 3))
    return nm.Counts(y, site_covs=covariates)


def scores(table, truth, **labels):
    """On the log scale."""
    row = table.iloc[0]
    return labels | {
        "error": np.log(row["estimate"] / truth),
        "coverage": row["lower"] <= truth <= row["upper"],
        "width": np.log(row["upper"] / row["lower"]),
    }


def region(rng):
    """The total of 900 cells with a field of sd 0.7 and range 4, from counts in 100 of them."""
    grid = CELLS.assign(forest=rng.normal(size=900))
    lam = np.exp(0.7 + 0.4 * grid["forest"].to_numpy() + 0.7 * FIELD @ rng.normal(size=900))
    # Volunteers are likelier to take the cells near home.
    near = np.exp(-cdist(CELLS, [[8, 8]])[:, 0] / 5)
    for design, chances in {"at random": None, "clustered": near / near.sum()}.items():
        sites = rng.choice(900, 100, replace=False, p=chances)
        counts = counted(rng, lam[sites], 0.5, grid.iloc[sites])
        for term in ("", " + (1 | site)", " + gp(x, y)"):
            fit = nm.fit(nm.Model(lam=f"~ forest{term}", dynamics="closed"), counts, progress=False)
            yield scores(fit.abundance(newdata=grid), lam.sum(), case=design, model=f"forest{term}")


def community(rng):
    """The totals of the 5 rarest of 20 species at 60 sites, fitted together and one by one."""
    elev = rng.normal(size=60)
    lam = np.exp(np.sort(rng.normal(-0.5, 1.2, 20))[:, None] + rng.normal(0.3, 0.5, (20, 1)) * elev)
    p = expit(rng.normal(-0.4, 0.5, 20))
    species = {str(i): counted(rng, lam[i], p[i], {"elev": elev}) for i in range(20)}
    alone = nm.Model(lam="~ elev", dynamics="closed")
    together = alone.replace(lam="~ elev + (elev || species)", p="~ (1 | species)")
    totals = nm.fit(together, species, progress=False).abundance()
    for i, name in enumerate(list(species)[:5]):
        tables = {"together": totals.loc[name]}
        if species[name].y.any():
            own = nm.fit(alone, species[name], progress=False).abundance()
            tables |= {"alone": own} if own["estimate"].notna().all() else {}
        case = "has a total alone" if "alone" in tables else "has none alone"
        for model, table in tables.items():
            yield scores(table, lam[i].sum(), case=case, model=model)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="region or community; by default both")
    parser.add_argument("--replicates", type=int, default=300)
    args = parser.parse_args()
    warnings.simplefilter("ignore", nm.JaxnmixWarning)
    for study in (region, community):
        if study.__name__ in (args.studies or [study.__name__]):
            seeds = range(args.replicates)
            rows = pd.DataFrame(row for seed in seeds for row in study(np.random.default_rng(seed)))
            table = rows.groupby(["case", "model"], sort=False).agg(
                cases=("error", "count"),
                bias=("error", "mean"),
                rmse=("error", lambda error: np.sqrt((error**2).mean())),
                coverage=("coverage", "mean"),
                width=("width", "median"),
            )
            print(f"{study.__doc__}\n{table.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
