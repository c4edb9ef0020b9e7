"""A NumPyro model with priors and a random effect of site on lam, sampled by NUTS.

N is summed out, so every unknown is continuous. The data are simulated. It needs NumPyro.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

from jaxnmix.numpyro import NMixture

SITES, PERIODS, VISITS, K = 80, 4, 3, 45
TRUTH = {"level": 1.2, "spread": 0.6, "gamma": 1.0, "omega": 0.7, "p": 0.6}


def simulate(rng):
    abundance = [rng.poisson(np.exp(rng.normal(TRUTH["level"], TRUTH["spread"], SITES)))]
    for _ in range(PERIODS - 1):
        survivors = rng.binomial(abundance[-1], TRUTH["omega"])
        abundance.append(survivors + rng.poisson(TRUTH["gamma"], SITES))
    y = rng.binomial(np.stack(abundance, 1)[..., None], TRUTH["p"], (SITES, PERIODS, VISITS))
    return np.where(rng.random(y.shape) < 0.05, np.nan, y)


def model(y):
    level = numpyro.sample("level", dist.Normal(1, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    gamma = numpyro.sample("gamma", dist.LogNormal(0, 1))
    omega = numpyro.sample("omega", dist.Beta(2, 2))
    p = numpyro.sample("p", dist.Beta(2, 2))
    with numpyro.plate("sites", len(y)):
        lam = jnp.exp(level + spread * numpyro.sample("effect", dist.Normal()))
        numpyro.sample("y", NMixture(y.shape, lam=lam, gamma=gamma, omega=omega, p=p, K=K), obs=y)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500, help="draws, after as many to warm up")
    draws = parser.parse_args(arguments).draws
    kernel = NUTS(model, init_strategy=init_to_median)
    sampler = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), simulate(np.random.default_rng(0)))
    samples = sampler.get_samples()
    for name, truth in TRUTH.items():
        print(f"{name}: {samples[name].mean():.2f} ± {samples[name].std():.2f} (true {truth})")
    return samples


if __name__ == "__main__":
    main()
