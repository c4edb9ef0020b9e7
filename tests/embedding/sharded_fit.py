"""Fits on all devices, and prints the result. With a process number, it is one of two."""

import json
import os
import sys

import jax
import numpy as np

import jaxnmix as nm
from tests.surveys import open_counts


def result(mesh):
    # A prime number of sites divides among no devices.
    x = np.random.default_rng(0).normal(size=37)
    counts = nm.Counts(open_counts(0, sites=37), site_covs={"x": x})
    fit = nm.fit(nm.Model(lam="~ x", gamma="~ x"), counts, mesh=mesh)
    return [fit.loglik, *fit.coef, *fit.se]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        jax.distributed.initialize(
            "127.0.0.1:29400",
            num_processes=2,
            process_id=int(sys.argv[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address="127.0.0.1:29400",
            initialization_timeout=120,
        )
    mesh = jax.make_mesh((jax.device_count(),), ("sites",))
    report = {"devices": mesh.size, "processes": jax.process_count(), "fit": result(mesh)}
    # One write, since two processes share this stream.
    os.write(1, f"\n{json.dumps(report)}\n".encode())
