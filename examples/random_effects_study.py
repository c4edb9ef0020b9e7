"""Measure the bias and coverage of fits with random effects, and of fits that ignore them."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxnmix as nm


def closed(rng):
    """150 sites × 3 visits, with a site effect on abundance."""
    x = rng.normal(size=150)
    lam = np.exp(0.7 + 0.5 * x + rng.normal(0, 0.7, 150))
    y = rng.binomial(rng.poisson(lam)[:, None, None], 0.5, (150, 1, 3))
    plain = nm.Model(lam="~ x", dynamics="closed")
    models = {"with": plain.replace(lam="~ x + (1 | site)"), "without": plain}
    truth = {("lam", "x"): 0.5, ("sd", "lam: Intercept | site"): np.log(0.7)}
    return nm.Counts(y, site_covs={"x": x}), models, truth, [lam.sum()]


def open_population(rng):
    """40 sites × 12 years × 2 visits, with year effects on gains and 15 observers on detection."""
    shape = (40, 12, 2)
    wind, observer = rng.normal(size=shape), rng.integers(15, size=shape[:2])
    abundance, expected = [rng.poisson(4, 40)], [4.0]
    for gains in np.exp(0.5 + rng.normal(0, 0.5, 11)):
        abundance.append(rng.binomial(abundance[-1], 0.55) + rng.poisson(gains, 40))
        expected.append(0.55 * expected[-1] + gains)
    p = expit(0.2 - 0.4 * wind + rng.normal(0, 0.6, 15)[observer, None])
    y = rng.binomial(np.stack(abundance, 1)[..., None], p)
    counts = nm.Counts(y, period_covs={"observer": observer}, visit_covs={"wind": wind})
    models = {
        "with": nm.Model(gamma="~ (1 | period)", p="~ wind + (1 | observer)"),
        "without": nm.Model(p="~ wind"),
    }
    truth = {
        ("p", "wind"): -0.4,
        ("sd", "gamma: Intercept | period"): np.log(0.5),
        ("sd", "p: Intercept | observer"): np.log(0.6),
    }
    return counts, models, truth, 40 * np.array(expected)


def one_data_set(design, seed):
    counts, models, truth, totals = design(np.random.default_rng(seed))
    for name, model in models.items():
        fit = nm.fit(model, counts, progress=False)
        table = fit.confint()
        rows = [
            ("totals", row, total)
            for (_, row), total in zip(fit.abundance().iterrows(), totals, strict=True)
        ]
        for label in truth.keys() & set(table.index):
            scale = np.exp if label[0] == "sd" else np.positive
            rows.append((" ".join(label), scale(table.loc[label]), scale(truth[label])))
        for quantity, row, value in rows:
            yield {
                "effects": name,
                "quantity": quantity,
                "relative bias": row["estimate"] / value - 1,
                # An estimate with no interval counts as a miss.
                "coverage": row["lower"] <= value <= row["upper"],
                "warned": bool(fit.warnings),
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", nm.JaxnmixWarning)
    for design in (closed, open_population):
        rows = pd.DataFrame(row for seed in range(replicates) for row in one_data_set(design, seed))
        print(design.__doc__)
        print(rows.groupby(["quantity", "effects"]).mean().round(3).to_string(), "\n", flush=True)


if __name__ == "__main__":
    main()
