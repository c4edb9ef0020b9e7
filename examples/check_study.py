"""Measure how often `check` fails true models and wrong ones, and how wrong those are."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxnmix as nm

CLOSED, OPEN = nm.Model(lam="~ x", dynamics="closed"), nm.Model(lam="~ x")
SITES, YEARS = 100, 8


def survey(rng, periods, fault=None):
    """Three visits a period, with about 4 animals a site and p = 0.45, and perhaps one fault."""
    x, shape = rng.normal(size=SITES), (SITES, periods, 3)
    lam, logit = 4 * np.exp(0.3 * x), np.full(shape, -0.2)
    if fault == "extra variation in abundance":
        lam = lam * rng.gamma(2, 1 / 2, SITES)
    if fault == "excess zeros":
        lam = lam * (rng.random(SITES) > 0.2)
    gains = np.exp(rng.normal(0, 0.4 * (fault == "year effects"), periods))
    abundance = [rng.poisson(lam)]
    for year in range(1, periods):
        parents = abundance[-1] if fault == "wrong dynamics" else 4
        abundance.append(
            rng.binomial(abundance[-1], 0.6) + rng.poisson(0.4 * parents * gains[year], SITES)
        )
    abundance = np.stack(abundance, 1)
    spreads = {"detection varies by visit": 1.0, "detection varies a little by visit": 0.4}
    logit = logit + rng.normal(0, spreads.get(fault, 0), shape)
    present = abundance[..., None] + np.zeros(shape, int)
    if fault == "a fifth of the animals away on each visit":
        present = rng.binomial(present, 0.8)
    y = rng.binomial(present, expit(logit))
    if fault == "a tenth of the animals counted twice":
        y += rng.binomial(y, 0.1)
    return nm.Counts(y, site_covs={"x": x, "region": np.arange(SITES) % 4}), abundance


def simulated(model, params, periods, cells=3):
    def draw(rng):
        covariates = {"x": rng.normal(size=SITES), "region": np.arange(SITES) % 4}
        data = nm.simulate(
            model, params, (SITES, periods, cells), seed=rng.integers(2**31), site_covs=covariates
        )
        return data.counts, data.abundance

    return model, draw


def faulty(model, fault):
    return model, lambda rng: survey(rng, YEARS if model is OPEN else 1, fault)


CASES = {
    "true: closed": faulty(CLOSED, None),
    "true: open": faulty(OPEN, None),
    "true: scarce, negbin": simulated(
        CLOSED.replace(mixture="negbin"), {"lam": [-0.3, 0.3], "p": 0.3, "alpha": 0.5}, 1
    ),
    "true: removal": simulated(CLOSED.replace(protocol="removal"), {"lam": [1.5, 0.3], "p": 0}, 1),
    "true: site effects": simulated(
        CLOSED.replace(lam="~ x + (1 | site)"), {"lam": [1, 0.3], "p": 0.2, "sd": -0.5}, 1
    ),
    **{
        f"closed: {fault}": faulty(CLOSED, fault)
        for fault in (
            "extra variation in abundance",
            "excess zeros",
            "detection varies by visit",
            "detection varies a little by visit",
            "a tenth of the animals counted twice",
            "a fifth of the animals away on each visit",
        )
    },
    **{
        f"open: {fault}": faulty(OPEN, fault)
        for fault in ("detection varies by visit", "year effects", "wrong dynamics")
    },
}


def one_data_set(model, draw, seed):
    counts, abundance = draw(np.random.default_rng(seed))
    fit = nm.fit(model, counts, progress=False)
    total = fit.abundance()["estimate"].iloc[-1]
    return {"failed": not fit.check(seed=seed).passed, "ratio": total / abundance[:, -1].sum()}


def regional_coverage(seed):
    """Of 95% intervals for the animals in one region of 25 sites, and for their change."""
    counts, abundance = survey(np.random.default_rng(seed), 4)
    posterior, region = nm.fit(OPEN, counts, progress=False).site_abundance(), slice(0, None, 4)
    truth, row = abundance[region].sum(0), posterior.totals("region").loc[0].iloc[-1]
    covered = {"total, from totals()": row["lower"] <= truth[-1] <= row["upper"]}
    for parameters in (False, True):
        sums = posterior.draws(200 if parameters else 1000, seed=seed, parameters=parameters)[
            :, region
        ].sum(1)
        for name, weights in {"total": [0, 0, 0, 1], "change": [-1, 0, 0, 1]}.items():
            lower, upper = np.quantile(sums @ weights, [0.025, 0.975])
            covered[f"{name}, parameters={parameters}"] = lower <= truth @ weights <= upper
    return covered


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--regions", action="store_true", help="measure regional coverage instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore", nm.JaxnmixWarning)
    seeds = range(options.replicates)
    if options.regions:
        print(pd.DataFrame(map(regional_coverage, seeds)).mean().round(3).to_string())
        return
    print(f"{'':52}failed  median estimate/truth")
    for name, case in CASES.items():
        rows = pd.DataFrame(one_data_set(*case, seed) for seed in seeds)
        print(f"{name:52}{rows['failed'].mean():6.3f}  {rows['ratio'].median():.2f}", flush=True)


if __name__ == "__main__":
    main()
