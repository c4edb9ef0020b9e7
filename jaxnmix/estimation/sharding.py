"""Sites spread over the devices of a mesh, which may span machines."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxnmix.errors import InputError


def check_mesh(mesh: Any) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(
            f"mesh must be a jax.sharding.Mesh, not {mesh!r}. For every device, use "
            "jax.make_mesh((jax.device_count(),), ('sites',))."
        )


def _spec(array: Any, mesh: Mesh) -> PartitionSpec:
    """A first axis of length 1 is shared by all sites."""
    return PartitionSpec() if len(array) == 1 else PartitionSpec(mesh.axis_names)


def placed(arrays: PyTree[np.ndarray], mesh: Mesh | None) -> PyTree[Array]:
    """Every process holds all of the arrays, and gives each of its own devices a share."""
    if mesh is None:
        return jax.device_put(arrays)

    def share(array: np.ndarray) -> Array:
        sharding = NamedSharding(mesh, _spec(array, mesh))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return jax.tree.map(share, arrays)


def summed_over_devices(program: Callable[..., Array], mesh: Mesh) -> Callable[..., Array]:
    """For a program whose result adds over sites. Its last argument is the same on all devices."""

    def summed(*arguments: Any) -> Array:
        specs = jax.tree.map(lambda array: _spec(array, mesh), arguments[:-1])
        return jax.shard_map(
            lambda *shares: lax.psum(program(*shares), mesh.axis_names),
            mesh=mesh,
            in_specs=(*specs, PartitionSpec()),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(*arguments)

    return summed
