"""Repeat simulation 4 (Table 1) of Parker et al., with the exact method and two approximations.

Each data set has 6 sites and 17 periods. The table holds each estimate's mean and its standard
deviation over the data sets. "off" is the median, over data sets, of the largest difference from
an exact coefficient, in its standard errors. "seconds" is the median time of a compiled fit.
Fits that did not converge, or found no finite abundance, are counted as failed and left out.
"""

import argparse
import time
import warnings

import pandas as pd

import jaxnmix as nm

METHODS = ("exact", "asymptotic", "mvn")
NAMES = ["lam", "gamma", "omega", "p"]


def one_data_set(counts, methods, K):
    fits = {}
    for method in methods:
        began, bound = time.perf_counter(), None if method == "mvn" else K
        fit = fits[method] = nm.fit(nm.Model(), counts, method=method, K=bound, progress=False)
        yield {
            "method": method,
            "seconds": time.perf_counter() - began,
            "off": (abs(fit.coef - fits["exact"].coef) / fits["exact"].se).max(),
            "warned": bool(fit.warnings),
            "failed": not fit.converged or any("not identified" in w for w in fit.warnings),
            **{name: fit.predict(name)["estimate"].iloc[0] for name in NAMES},
        }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    for name, truth in zip(NAMES, (250, 10, 0.8, 0.5), strict=True):
        parser.add_argument(f"--{name}", type=float, default=truth, help=f"default: {truth}")
    parser.add_argument("--K", type=int, default=600, help="0 lets each fit choose its own")
    parser.add_argument("--without", choices=METHODS[1:], help="a method to leave out")
    options = parser.parse_args(arguments)
    truth = nm.Model(fix={name: getattr(options, name) for name in NAMES})
    methods, rows = [method for method in METHODS if method != options.without], []
    # The column "warned" counts them.
    with warnings.catch_warnings(action="ignore", category=nm.JaxnmixWarning):
        for seed in range(options.replicates):
            counts = nm.simulate(truth, {}, (6, 17), seed=seed).counts
            rows += one_data_set(counts, methods, options.K or None)
    everything = pd.DataFrame(rows)
    results = everything[~everything["failed"]].groupby("method", sort=False)
    troubles = everything.groupby("method")[["warned", "failed"]].sum()
    table = results[NAMES].mean().join(results[NAMES].std().add_suffix(" sd"))
    table = table.join([results[["off", "seconds"]].median(), troubles])
    print(table.round(3).to_string())
    return table


if __name__ == "__main__":
    main()
