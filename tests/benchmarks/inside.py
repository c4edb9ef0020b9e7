"""Measurements inside one process. Each function returns a dict, which is printed as JSON."""

import json
import os
import platform
import signal
import subprocess
import sys
import time
import warnings

# First, as in a user's script.
from jaxnmix import Fit  # noqa: F401

# isort: split
import jax
import numpy as np
import pandas as pd

import jaxnmix as nm
from jaxnmix.estimation.objective import Objective
from jaxnmix.model.likelihood import split
from tests import any_survey
from tests.benchmarks.processes import unmarked_command
from tests.cases import NAMES, load_case
from tests.surveys import open_counts


def seconds(function, repeats=1):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def problem(path, options):
    names = ("lam", "gamma", "omega", "p", "phi", "mixture", "dynamics", "fix")
    model = nm.Model(**{name: options[name] for name in names if name in options})
    if "distance" in options:
        protocol = nm.Distance(**options["distance"])
        return model.replace(protocol=protocol), nm.read_distances(path, breaks=protocol.breaks)
    return model, nm.read_counts(path)


def device():
    first = jax.devices()[0]
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    return {"device": f"Device: {first.platform} ({first.device_kind}); {machine}; {versions}"}


def fit_once(path, options):
    fit = nm.fit(*problem(path, options), K=options.get("K"), method=options.get("method", "exact"))
    return {
        "loglik": fit.loglik,
        "coef": list(fit.coef),
        "se": list(fit.se),
        "converged": fit.converged,
    }


def seeded(seed):
    """The processor time until the fit ends, and whatever is wrong with it."""

    def give_up(*_):
        print(json.dumps({"seconds": np.inf, "faults": ["stopped after 2 minutes"]}), flush=True)
        os._exit(0)

    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, 120)
    arguments, model, simpler = any_survey.draw(seed)
    counts = nm.Counts(**arguments)
    fit = nm.fit(any_survey.built(model), counts)
    took = time.process_time()
    told = any("IdentifiabilityWarning" in warning for warning in fit.warnings)
    ratio = fit.abundance()["estimate"].sum() / np.nansum(np.nanmax(counts.y, 2, initial=0))
    nested = nm.fit(any_survey.built(simpler), counts)
    faults = {
        "no maximum": not (fit.converged or told),
        "below a nested model": fit.loglik < nested.loglik - 0.01,
        "no plausible totals, and no reason": not (told or 0.5 < ratio < 1000),
    }
    return {"seconds": took, "faults": [name for name, found in faults.items() if found]}


def all_species(path):
    names = list(pd.read_csv(path, nrows=0).columns[6:])
    lam, p = "~ scale(elev) + I(scale(elev)^2) + scale(forest)", "~ scale(date) + scale(dur)"
    fits = nm.fit_all(nm.Model(lam=lam, p=p, dynamics="closed"), nm.read_species(path, count=names))
    return {"fitted": len(fits), "failed": len(fits.failures)}


def community(path):
    names = [name for name in pd.read_csv(path, nrows=0) if name.isupper()]
    lam, p = "scale(elev) + I(scale(elev)^2)", "scale(date)"
    model = nm.Model(
        lam=f"~ {lam} + ({lam} || species)", p=f"~ {p} + ({p} || species)", dynamics="closed"
    )
    fit = nm.fit(model, nm.read_species(path, count=names))
    return {"species": len(names), "converged": fit.converged, "loglik": fit.loglik}


def refit(path, options):
    model, counts = problem(path, options)

    def fit():
        return nm.fit(model, counts, K=options.get("K")).loglik

    first = seconds(fit)
    # Short times are noisy, so they are repeated for about five seconds.
    return {"first": first, "again": seconds(fit, max(5, round(5 / seconds(fit))))}


def candidates(path, models):
    """The seconds until each of several fits has ended."""
    counts, began, times, logliks = nm.read_counts(path), time.perf_counter(), [], []
    for options in models:
        logliks.append(nm.fit(nm.Model(**options), counts).loglik)
        times.append(time.perf_counter() - began)
    return {"times": times, "loglik": logliks}


def site_effects(sites):
    """One Hessian of a closed model with a coefficient for each site."""
    counts = nm.Counts(open_counts(0, sites, 1, 3), site_covs={"id": np.arange(sites)})
    likelihood = nm.Model(lam="~ factor(id)", dynamics="closed").bind(counts, K=63)
    objective, at = Objective(likelihood), np.zeros(sites + 1)
    objective(at)
    return {"seconds": seconds(lambda: objective(at).hessian, 30)}


def bootstrap(path, replicates):
    fit = nm.fit(*problem(path, {}))
    began = time.perf_counter()
    failed = fit.bootstrap(replicates, seed=0).failed
    return {"seconds": time.perf_counter() - began, "failed": failed}


def evaluation(path, options, coefficients):
    model, counts = problem(path, options)
    with jax.enable_x64(True):
        likelihood = jax.device_put(model.bind(counts, K=options["K"]))
        params = jax.device_put(split(likelihood, np.array(coefficients)))
        compiled = jax.jit(lambda likelihood, params: likelihood(params))
        compiled(likelihood, params)
        return {"seconds": seconds(lambda: compiled(likelihood, params), 50)}


def unmarked_by_count(path, options):
    """Supply the likelihood to unmarked's optimiser call, which counts its evaluations."""
    model, counts = problem(path, options)
    likelihood, command = (
        model.bind(counts, K=options["K"]),
        unmarked_command(path, options, "count"),
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with jax.enable_x64(True), subprocess.Popen(command, **pipes) as peer:
        while not (line := peer.stdout.readline()).startswith("{"):
            value = -float(likelihood(split(likelihood, np.array(line.split(), float))))
            print(repr(value), file=peer.stdin, flush=True)
    return json.loads(line)


def many_sites(sites):
    rng = np.random.default_rng(0)
    elev, wind = rng.normal(size=sites), rng.normal(size=(sites, 10))
    p = 1 / (1 + np.exp(0.5 * wind[..., None]))
    y = open_counts(0, sites, 10, 1, lam=np.exp(1 + 0.3 * elev), gamma=0.8, p=p)
    counts = nm.Counts(y, site_covs={"elev": elev}, period_covs={"wind": wind})
    fit = nm.fit(nm.Model(lam="~ elev", p="~ wind"), counts)
    errors = (fit.coef - [1, 0.3, np.log(0.8), np.log(0.7 / 0.3), 0, -0.5]) / fit.se
    return {"converged": fit.converged, "z": float(abs(errors).max()), "K": fit.K}


def random_sites(sites):
    rng = np.random.default_rng(0)
    x = rng.normal(size=sites)
    y = open_counts(0, sites, 1, 3, lam=np.exp(0.5 + 0.3 * x + rng.normal(0, 0.7, sites)), p=0.5)
    model = nm.Model(lam="~ x + (1 | site)", dynamics="closed")
    fit = nm.fit(model, nm.Counts(y, site_covs={"x": x}))
    errors = (fit.coef - [0.5, 0.3, 0, np.log(0.7)]) / fit.se
    return {"converged": fit.converged, "z": float(abs(errors).max()), "K": fit.K}


def after_a_fit(path, options, task):
    """The first fit, and then a check or a ten-fold cross-validation, which fits again."""
    model, counts = problem(path, options)
    fits = []
    first = seconds(lambda: fits.append(nm.fit(model, counts)))
    tasks = {"check": fits[0].check, "folds": lambda: nm.cross_validate([model], counts, seed=1)}
    return {"first": first, "then": seconds(lambda: repr(tasks[task]()))}


def power(simulations):
    model, x = nm.Model(lam="~ x", dynamics="closed"), np.random.default_rng(0).normal(size=100)
    table = nm.power(
        model, {"lam": [1, 0.2], "p": [0]}, (100, 1, 3), n=simulations, seed=1, site_covs={"x": x}
    )
    return {"power": table.loc[("lam", "x"), "power"], "x": list(x)}


def float32():
    def error(name):
        model, counts, case = load_case(name)
        params = case["probe"]["params"]
        bound = {"K": case["K"]} if "K" in case else {"near": params}
        return abs(float(model.bind(counts, **bound)(params)) / case["probe"]["loglik"] - 1)

    errors = [error(name) for name in NAMES]
    usual = {f"median of {len(errors)} cases": float(np.median(errors)), "worst": max(errors)}
    return usual | {name: error(name) for name in ("large_1e3", "large_1e4", "large_1e5")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", nm.JaxnmixWarning)
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
