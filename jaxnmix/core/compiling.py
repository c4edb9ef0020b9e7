"""Compilation for programs that the host calls. It is most of a small fit's time."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnmix.garbage import collection_paused

# Together these cut compilation on a CPU to a third, and the programs run no slower.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# XLA promises none of them to later releases. These are the ones that it has refused.
_refused: set[str] = set()


def quick_jit(
    function: Callable[..., Any], optimise: bool = True, **settings: Any
) -> Callable[..., Any]:
    """`jax.jit`, tuned to compile soon. It cannot be called inside another compiled program.

    Without `optimise`, a program compiles in half the time and runs half as fast.
    """

    @functools.cache
    def compiled(refused: frozenset[str]) -> Callable[..., Any]:
        wanted = _QUICK | ({} if optimise else {"xla_backend_optimization_level": 0})
        options = {name: value for name, value in wanted.items() if name not in refused}
        on_cpu = jax.default_backend() == "cpu"
        return jax.jit(function, compiler_options=options if on_cpu else None, **settings)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        while True:
            refused = frozenset(_refused)
            try:
                with collection_paused():
                    return compiled(refused)(*arguments)
            except jax.errors.JaxRuntimeError as error:
                named = (set(re.findall(r"xla_\w+", str(error))) & set(_QUICK)) - refused
                if not named:
                    raise
                _refused.update(named)

    return call


def is_traced(*arrays: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))


def array_module(*arrays: Any) -> Any:
    """NumPy, which needs no compilation, unless an array is being traced."""
    return jnp if is_traced(*arrays) else np
