"""A neural network predicts lam, and is trained through the likelihood on minibatches of sites.

The data are simulated. Abundance peaks on a ring in two habitat variables, which no short formula
describes.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnmix as nm

SITES, PERIODS, VISITS, BATCH, K = 4000, 4, 3, 128, 40


def simulate(rng):
    habitat = rng.uniform(-2, 2, (SITES, 2))
    lam = 0.5 + 7 * np.exp(-4 * (np.linalg.norm(habitat, axis=1) - 1.2) ** 2)
    abundance = [rng.poisson(lam)]
    for _ in range(PERIODS - 1):
        abundance.append(rng.binomial(abundance[-1], 0.7) + rng.poisson(0.8, SITES))
    y = rng.binomial(np.stack(abundance, 1)[..., None], 0.5, (SITES, PERIODS, VISITS))
    return habitat, lam, y


def predict(params, habitat):
    hidden = jnp.tanh(habitat @ params["first"] + params["bias"])
    return jnp.exp(hidden @ params["second"] + params["level"])


def loss(params, habitat, y):
    rates = {"gamma": jnp.exp(params["gamma"])}
    rates |= {name: jax.nn.sigmoid(params[name]) for name in ("omega", "p")}
    return -nm.log_likelihood(y, lam=predict(params, habitat), K=K, **rates).mean()


def train(habitat, y, steps):
    weights, biases, batches = jax.random.split(jax.random.key(0), 3)
    params = {
        "first": jax.random.normal(weights, (2, 32)),
        "bias": jax.random.normal(biases, (32,)),
        "second": jnp.zeros(32),
    } | {name: jnp.zeros(()) for name in ("level", "gamma", "omega", "p")}
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def step(carry, key):
        params, state = carry
        batch = jax.random.randint(key, (BATCH,), 0, SITES)
        updates, state = optimiser.update(jax.grad(loss)(params, habitat[batch], y[batch]), state)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimiser.init(params)), jax.random.split(batches, steps))[
        0
    ][0]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="minibatches to train on")
    steps = parser.parse_args(arguments).steps
    habitat, lam, y = simulate(np.random.default_rng(0))
    params = train(jnp.asarray(habitat), jnp.asarray(y), steps)
    found = {
        "correlation": np.corrcoef(predict(params, habitat), lam)[0, 1],
        "gamma": jnp.exp(params["gamma"]),
        "omega": jax.nn.sigmoid(params["omega"]),
        "p": jax.nn.sigmoid(params["p"]),
    }
    print(f"Correlation of predicted and true lam: {found['correlation']:.3f}")
    for name, truth in (("gamma", 0.8), ("omega", 0.7), ("p", 0.5)):
        print(f"{name}: {found[name]:.3f} (true {truth})")
    return found


if __name__ == "__main__":
    main()
