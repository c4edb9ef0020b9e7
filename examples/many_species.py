"""Many species from the same surveys, fitted in one compiled call. The data are simulated."""

import argparse

import jax
import numpy as np
import pandas as pd

import jaxnmix as nm

SITES, PERIODS, VISITS, K = 80, 5, 3, 50


def simulate(rng, elev, slopes):
    abundance = [rng.poisson(np.exp(1 + slopes[:, None] * elev))]
    for _ in range(PERIODS - 1):
        abundance.append(rng.binomial(abundance[-1], 0.7) + rng.poisson(1.0, abundance[-1].shape))
    return rng.binomial(
        np.stack(abundance, -1)[..., None], 0.5, (len(slopes), SITES, PERIODS, VISITS)
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--species", type=int, default=20)
    slopes = np.linspace(-0.8, 0.8, parser.parse_args(arguments).species)
    rng = np.random.default_rng(0)
    elev = rng.uniform(-1.5, 1.5, SITES)
    y = simulate(rng, elev, slopes)

    likelihood = nm.Model(lam="~ elev").bind(nm.Counts(y[0], site_covs={"elev": elev}), K=K)
    with jax.enable_x64(True):
        fits = jax.jit(jax.vmap(lambda counts: nm.pure_fit(likelihood, counts)))(y)
    fits = jax.device_get(fits)

    columns = {"estimate": fits.params["lam"][:, 1], "se": fits.se["lam"][:, 1]}
    table = pd.DataFrame({"true slope": slopes, **columns, "converged": fits.converged})
    print(table.rename_axis("species").round(3))
    return table


if __name__ == "__main__":
    main()
