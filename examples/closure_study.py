"""Measure the closure test's size and power, and the coverage of abundance intervals.

Every population starts with a mean of 2 animals a site, and is counted once a period with p = 0.5.
Intervals come from the model that is true: closed for the closed population, and open otherwise.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxnmix as nm

LAMBDA, P = 2.0, 0.5
# gamma and omega. The first population is closed.
POPULATIONS = [(0, 1), (0.1, 0.95), (0.2, 0.9), (0, 0.95), (1, 0.7)]


def expected_totals(gamma, omega, sites, periods):
    means = [LAMBDA]
    for _ in range(periods - 1):
        means.append(omega * means[-1] + gamma)
    return sites * np.array(means)


def covers(table, truth):
    """An interval that is missing counts as a miss."""
    return ((table["lower"] <= truth) & (truth <= table["upper"])).mean()


def one_data_set(gamma, omega, shape, seed):
    truth = nm.Model(fix={"lam": LAMBDA, "gamma": gamma, "omega": omega, "p": P})
    data = nm.simulate(truth, {}, shape, seed=seed)
    test = nm.closure_test(nm.Model(), data.counts, progress=False)
    fit = test.closed if (gamma, omega) == (0, 1) else test.open
    totals, expected = fit.abundance(), expected_totals(gamma, omega, *shape)
    return {
        "p<0.01": test.pvalue < 0.01,
        "p<0.05": test.pvalue < 0.05,
        "p<0.10": test.pvalue < 0.10,
        "fallback": test.statistic > 0 and test.delta == 0.5,
        "unconverged": not (test.open.converged and test.closed.converged),
        "AIC open": test.open.aic < test.closed.aic,
        "first total": covers(totals.iloc[:1], expected[0]),
        "last total": covers(totals.iloc[-1:], expected[-1]),
        "site N": covers(fit.site_abundance().table, data.abundance.ravel()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--closed", type=int, default=1000, help="closed data sets")
    parser.add_argument("--open", type=int, default=200, help="data sets of each open population")
    parser.add_argument("--sites", type=int, default=200)
    parser.add_argument("--periods", type=int, default=5)
    options = parser.parse_args()
    # Failures are counted in the table.
    warnings.simplefilter("ignore", nm.JaxnmixWarning)
    for number, (gamma, omega) in enumerate(POPULATIONS):
        count, shape = options.open if number else options.closed, (options.sites, options.periods)
        results = [one_data_set(gamma, omega, shape, number * 10**6 + i) for i in range(count)]
        shares = pd.DataFrame(results).mean().round(3)
        row = pd.DataFrame([{"gamma": gamma, "omega": omega, "data sets": count, **shares}])
        print(row.to_string(index=False, header=not number, col_space=11), flush=True)


if __name__ == "__main__":
    main()
