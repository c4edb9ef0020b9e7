"""Programs that the host calls. Compiling takes longer than most fits run, so it is put off."""

import contextlib
import functools
import os
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxnmix.core.interpreter import Interpreter
from jaxnmix.core.operations import Unsupported
from jaxnmix.garbage import collection_paused

# NumPy's array or JAX's, for code that runs on the host and inside a compiled program alike.
AnyArray = Any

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

# Rough seconds that compiling takes for each traced operation, and that it then saves on each
# operation and on each number written.
_COMPILING, _EACH_OPERATION, _EACH_NUMBER = 2.5e-3, 1e-6, 1e-10
# A program is compiled once it would have saved this many times the cost of that.
PATIENCE = 1.0 if os.environ.get("JAXNMIX_ALWAYS_COMPILE", "") in ("", "0") else 0.0


@dataclass
class _Traced:
    """A function for arguments of one shape, and the time that compiling it would have saved."""

    interpreter: Interpreter
    results: Any
    compiling: float
    saved: float = 0.0


class LazyProgram:
    """A JAX function that is interpreted at first, and compiled if it is called often enough.

    That never costs more than twice the better of the two. The results differ only by rounding. It
    is compiled at once on an accelerator, or if `is_distributed`.
    """

    def __init__(self, function: Callable[..., Any], is_distributed: bool = False) -> None:
        self._function, self._lock = function, threading.Lock()
        self._interprets = jax.default_backend() == "cpu" and not is_distributed
        self._traced: dict[Any, _Traced | None] = {}
        self._compiled: dict[frozenset[str], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        traced = self._trace(arguments, (tree, *((leaf.shape, leaf.dtype) for leaf in leaves)))
        if traced is None or traced.saved >= PATIENCE * traced.compiling:
            return self._run_compiled(arguments)
        program = traced.interpreter
        traced.saved += _EACH_OPERATION * program.operations + _EACH_NUMBER * program.numbers
        with np.errstate(all="ignore"), _ONE_BLAS_THREAD:
            return jax.tree.unflatten(traced.results, program(*map(np.asarray, leaves)))

    def _trace(self, arguments: tuple[Any, ...], key: Any) -> _Traced | None:
        if not (self._interprets and PATIENCE):
            return None
        with self._lock:
            if key not in self._traced:
                self._traced[key] = None
                # Once glibc has freed a block this large, it reuses smaller ones and maps no more.
                np.empty(31 * 2**20, np.uint8)
                with collection_paused(), contextlib.suppress(Unsupported):
                    jaxpr, shapes = jax.make_jaxpr(self._function, return_shape=True)(*arguments)
                    results, compiling = jax.tree.structure(shapes), _COMPILING * len(jaxpr.eqns)
                    self._traced[key] = _Traced(Interpreter(jaxpr), results, max(compiling, 0.5))
        return self._traced[key]

    def _run_compiled(self, arguments: tuple[Any, ...]) -> Any:
        while True:
            if (refused := frozenset(_refused)) not in self._compiled:
                options = {name: value for name, value in _QUICK.items() if name not in refused}
                chosen = options if jax.default_backend() == "cpu" else None
                self._compiled[refused] = jax.jit(self._function, compiler_options=chosen)
            try:
                with collection_paused():
                    return self._compiled[refused](*arguments)
            except jax.errors.JaxRuntimeError as error:
                if not (named := (set(re.findall(r"xla_\w+", str(error))) & set(_QUICK)) - refused):
                    raise
                _refused.update(named)


class _OneBlasThread:
    """An interpreter's products are small and have threads already, so more would only spin."""

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def is_traced(*arrays: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))


def array_module(*arrays: Any) -> Any:
    """NumPy, which needs no compilation, unless an array is being traced."""
    return jnp if is_traced(*arrays) else np
