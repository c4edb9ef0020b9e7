"""Totals and maps over a million cells."""

import json
import sys
import time

import numpy as np

from tests.benchmarks import processes
from tests.benchmarks.reporting import show
from tests.surveys import open_counts

MODELS = {
    "closed": {"lam": "~ elev + forest", "dynamics": "closed"},
    "closed, a smooth and site effects": {"lam": "~ s(elev) + (1 | site)", "dynamics": "closed"},
    "open, 10 periods": {"lam": "~ elev + forest", "gamma": "~ elev"},
    "stacked, 10 periods": {"lam": "~ elev + factor(period)", "dynamics": "stacked"},
}


def million_cells(bench):
    """A million cells, from a fit to 200 simulated sites. Each is a process with no cache."""
    for name in MODELS:
        for by, what in (("period", "totals"), ("site", "every cell")):
            command = [sys.executable, "-m", __name__, name, by]
            run = processes.timed(command, {"JAXNMIX_NO_CACHE": "1"})
            show(f"{name}: {what}", run.result["seconds"], None, run.gigabytes)
            bench.check(run.result["is_finite"], "every row has an interval")


def _one(name, by):
    import jaxnmix as nm

    rng, options = np.random.default_rng(0), MODELS[name]
    elev, forest = rng.uniform(-1, 1, (2, 200))
    lam = np.exp(1.5 + np.sin(3 * elev) / 2 + 0.3 * forest + rng.normal(0, 0.4, 200))
    y = open_counts(0, 200, 1 if options.get("dynamics") == "closed" else 10, 3, lam)
    fit = nm.fit(nm.Model(**options), nm.Counts(y, site_covs={"elev": elev, "forest": forest}))
    grid = dict(zip(("elev", "forest"), rng.uniform(-0.9, 0.9, (2, 10**6)), strict=True))
    began = time.perf_counter()
    table = fit.abundance(by, newdata=grid)
    return {"seconds": time.perf_counter() - began, "is_finite": not table["upper"].hasnans}


if __name__ == "__main__":
    print(json.dumps(_one(*sys.argv[1:])))
