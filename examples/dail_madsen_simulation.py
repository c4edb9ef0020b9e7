"""Repeat the simulation study in Table 2 of Dail and Madsen (2011).

Each data set has 100 sites and 10 periods. "Royle" is the best of six closed models, and "Gen" is
the best of those and two open ones. The error is the estimated total in the last period, less the
simulated one. Models are chosen by AIC, and again by nll + 2k, which the paper's figures follow.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxnmix as nm

# gamma, omega, lambda and p, in the order of the paper's rows.
ROWS = [(0, 1, lam, p) for p in (0.25, 0.5) for lam in (2, 5)] + [
    (gamma, omega, lam, p)
    for gamma in (1, 2)
    for omega in (0.8, 0.5)
    for lam, p in ((5, 0.25), (2, 0.5))
]
CLOSED = [nm.Model(dynamics="closed", p=p) for p in ("~ 1", "~ visit", "~ factor(visit)")]
CRITERIA = {"AIC": lambda fit: fit.aic, "nll+2k": lambda fit: fit.aic + fit.loglik}


def both_mixtures(model, counts, K):
    poisson = nm.fit(model, counts, K=K, progress=False)
    start = poisson.params | {"alpha": [3.0]}
    negbin = nm.fit(model.replace(mixture="negbin"), counts, K=K, start=start, progress=False)
    return [poisson, negbin]


def candidates_of(counts, K):
    # A closed population's periods are visits within one period, which is quicker to fit.
    season = nm.Counts(counts.y.swapaxes(1, 2))
    closed = [fit for model in CLOSED for fit in both_mixtures(model, season, K)]
    return {"Gen": closed + both_mixtures(nm.Model(), counts, K), "Royle": closed}


def one_data_set(row, seed, options):
    truth = nm.Model(fix=dict(zip(("gamma", "omega", "lam", "p"), row, strict=True)))
    data = nm.simulate(truth, {}, (options.sites, options.periods), seed=seed)
    candidates, total = candidates_of(data.counts, options.K), data.abundance[:, -1].sum()
    for criterion, score in CRITERIA.items():
        for model, fits in candidates.items():
            best = min(fits, key=score)
            last = best.abundance().iloc[-1]
            yield {
                "criterion": criterion,
                "model": model,
                "error": last["estimate"] - total,
                "coverage": last["lower"] <= total <= last["upper"],
                "symmetric": abs(last["estimate"] - total) <= 1.96 * last["se"],
                "unidentified": np.isnan(last["estimate"]),
                "open": best.model.dynamics != "closed",
                "warned": bool(best.warnings),
            }


def summary(results):
    quartiles = results["error"].quantile([0.25, 0.5, 0.75]).set_axis(["q1", "q2", "q3"])
    rmse = pd.Series({"RMSE": np.sqrt((results["error"] ** 2).mean())})
    covered = results.loc[~results["unidentified"], ["coverage", "symmetric"]].mean()
    shares = results[["unidentified", "open", "warned"]].mean()
    return pd.concat([quartiles.round(1), rmse.round(1), covered.round(3), shares.round(3)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200, help="data sets in each row")
    parser.add_argument("--rows", type=int, nargs="+", default=range(1, 13), help="from 1 to 12")
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--periods", type=int, default=10)
    parser.add_argument("--K", type=int, default=200, help="the bound in the paper's examples")
    options = parser.parse_args()
    # Most candidates are wrong on purpose. The column "warned" counts the chosen fits' warnings.
    warnings.simplefilter("ignore", nm.JaxnmixWarning)
    for number in options.rows:
        row, seeds = ROWS[number - 1], number * 10**6 + np.arange(options.replicates)
        results = pd.DataFrame(one for seed in seeds for one in one_data_set(row, seed, options))
        print("gamma = {}, omega = {}, lambda = {}, p = {}".format(*row))
        print(results.groupby(["criterion", "model"]).apply(summary).to_string(), "\n", flush=True)


if __name__ == "__main__":
    main()
