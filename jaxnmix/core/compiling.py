"""Compilation for programs that the host calls. It is most of a small fit's time."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxnmix.garbage import collection_paused

# Together these cut compilation on a CPU to a third, and the programs run no slower.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_multi_thread_eigen": False,
}


def quick_jit(
    function: Callable[..., Any], brief: bool = False, **options: Any
) -> Callable[..., Any]:
    """`jax.jit`, tuned to compile soon. It cannot be called inside another compiled program.

    A `brief` program is not optimised at all. It compiles in half the time, and runs half as fast.
    """
    level = {"xla_backend_optimization_level": 0} if brief else {}
    tuned = jax.jit(function, compiler_options=_QUICK | level, **options)
    plain = jax.jit(function, **options)
    refused = False

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        nonlocal refused
        if not refused and jax.default_backend() == "cpu":
            try:
                with collection_paused():
                    return tuned(*arguments, **keywords)
            except jax.errors.JaxRuntimeError as error:
                # XLA promises none of these options to later releases.
                if not (refused := "option" in str(error)):
                    raise
        return plain(*arguments, **keywords)

    return call
