"""Measure how often abundance is declared not identified, and what the other fits then report."""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxnmix as nm

LAMBDA = 5.0
# Sites, periods, visits and detection. Open populations are steady, with survival 0.7.
DESIGNS = [
    (30, 1, 2, 0.1),
    (30, 1, 3, 0.25),
    (100, 1, 3, 0.25),
    (50, 1, 3, 0.5),
    (100, 1, 4, 0.4),
    (30, 5, 1, 0.2),
    (100, 5, 2, 0.4),
]


def one_data_set(sites, periods, visits, p, seed):
    model = nm.Model(dynamics="closed" if periods == 1 else "constant")
    rates = {} if periods == 1 else {"gamma": 0.3 * LAMBDA, "omega": 0.7}
    truth = model.replace(fix={"lam": LAMBDA, "p": p, **rates})
    counts = nm.simulate(truth, {}, (sites, periods, visits), seed=seed).counts
    total = nm.fit(model, counts, progress=False).abundance().iloc[0]
    return {
        "flagged": np.isnan(total["estimate"]),
        "covered": total["lower"] <= sites * LAMBDA <= total["upper"],
        "width": total["upper"] / total["lower"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", nm.JaxnmixWarning)
    rows = {}
    for design in DESIGNS:
        results = pd.DataFrame([one_data_set(*design, seed) for seed in range(replicates)])
        reported = results[~results["flagged"]]
        rows[design] = {
            "not identified": results["flagged"].mean(),
            "reported": len(reported),
            "of those, covered": reported["covered"].mean(),
            "widest upper/lower": reported["width"].max(),
        }
    table = pd.DataFrame(rows).T.rename_axis(["sites", "periods", "visits", "p"])
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
