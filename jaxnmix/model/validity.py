"""Checks on the output of a user's own protocol."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxnmix.core.custom import CustomProtocol
from jaxnmix.core.parameters import AXES, Values
from jaxnmix.core.structure import Structure
from jaxnmix.errors import InputError


def check_custom_protocol(
    structure: Structure, fixed: Mapping[str, float], cells: int, occasions: int
) -> None:
    """Try the function across the range of p, with its other parameters at 0 on the link scale."""
    rising = np.linspace(-1, 1, occasions)
    logits = np.array([centre + tilt * rising for centre in (0, -3, 3) for tilt in (0, 1, -1)])
    values = {"p": logits[:, None]} | {
        p.name: np.full((1,) * AXES[p.level], p.to_link(fixed[p.name]) if p.name in fixed else 0.0)
        for p in structure.protocol.parameters
        if p.name != "p"
    }
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        check_cells(structure, jax.tree.map(jnp.asarray, values), cells)


def check_cells(structure: Structure, values: Values, cells: int) -> None:
    protocol = structure.protocol
    assert isinstance(protocol, CustomProtocol)
    decoded = structure.decode(values)
    p = np.asarray(decoded["p"].yes.value)
    output = np.asarray(protocol.evaluate(decoded, jnp.ones(p.shape, bool)))
    if output.shape[2:] != (cells,):
        raise InputError(
            f"The protocol's function returns shape {output.shape[2:]} from {p.shape[-1]} "
            f"detection probabilities, but the counts have {cells} cells. Return one probability "
            "for each cell, or give Counts the number of occasions=."
        )
    faults = {
        "are not all finite": ~np.isfinite(output).all(-1),
        "include a negative one": (output < 0).any(-1),
        "sum to more than 1": output.sum(-1) > 1 + 1e-12,
    }
    for fault, found in faults.items():
        if found.any():
            raise InputError(
                f"The protocol's cell probabilities {fault}: at p = {p[found][0].round(3)} they "
                f"are {output[found][0].round(3)}. Each must be the chance of one distinct outcome."
            )
