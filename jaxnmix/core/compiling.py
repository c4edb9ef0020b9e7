"""Programs that the host calls. Compiling takes longer than most fits run, so it is put off."""

import contextlib
import functools
import math
import os
import platform
import re
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxnmix import cache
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
# Loading a compiled program takes this share of the time to compile it.
_LOADING = 0.03
# A program is compiled once it would have saved this many times the cost of that.
PATIENCE = 1.0 if os.environ.get("JAXNMIX_ALWAYS_COMPILE", "") in ("", "0") else 0.0


class _Traced(NamedTuple):
    interpreter: Interpreter
    results: Any
    # Rough seconds.
    compiling: float


class LazyProgram:
    """A JAX function that is interpreted at first, and compiled if it is called often enough.

    That never costs more than twice the better of the two. The results differ only by rounding. It
    is compiled at once on an accelerator, or if `is_distributed`. Given an `identity`, which with
    the package's source must determine the function, it is kept on disk in either form.
    """

    def __init__(
        self, function: Callable[..., Any], identity: Any = None, is_distributed: bool = False
    ) -> None:
        self._function, self._lock = function, threading.Lock()
        self._interprets = not (is_accelerated() or is_distributed)
        self._identity = None if identity is None else cache.description(identity)
        self._by_shape: dict[Any, _Specialised] = {}

    def __call__(self, *arguments: Any, calls: float = 1) -> Any:
        """`calls` is about how many like this one are sure to come."""
        leaves, tree = jax.tree.flatten(arguments)
        types = ((leaf.shape, leaf.dtype, getattr(leaf, "sharding", None)) for leaf in leaves)
        key = tree, jax.config.jax_enable_x64, *types
        if (program := self._by_shape.get(key)) is None:
            name = self._identity and f"{self._identity} {key} {_versions()}"
            program = self._by_shape.setdefault(key, _Specialised(self._function, name))
        with self._lock:
            traced = program.traced(arguments, calls) if self._interprets and PATIENCE else None
            compiled = program.compiled(arguments) if traced is None else None
        if traced is None:
            return compiled(*arguments)  # type: ignore[misc]
        with np.errstate(all="ignore"), _ONE_BLAS_THREAD:
            return jax.tree.unflatten(traced.results, traced.interpreter(*map(np.asarray, leaves)))


class _Specialised:
    """The two forms of a function, for arguments of one shape."""

    def __init__(self, function: Callable[..., Any], name: str | None) -> None:
        self._function, self._traced_name = function, name and f"traced {name}"
        # Machine code suits one machine. If JAX has a cache of its own, that keeps it.
        is_kept = name and not jax.config.jax_compilation_cache_dir
        self._compiled_name = f"compiled {name} {_machine()}" if is_kept else None
        self._traced: _Traced | None = None
        self._compiled: Any = None
        # The seconds that interpreting may yet lose, before compiling would have paid.
        self._allowance = math.inf

    def traced(self, arguments: tuple[Any, ...], calls: float) -> _Traced | None:
        """For one more call, or None once the function should be compiled."""
        if self._traced is None and self._allowance > 0:
            # Once glibc has freed a block this large, it reuses smaller ones and maps no more.
            np.empty(31 * 2**20, np.uint8)
            try:
                with collection_paused():
                    self._traced = cache.kept(self._traced_name, lambda: self._trace(arguments))
            except Unsupported:
                self._allowance = 0
                return None
            share = _LOADING if cache.holds(self._compiled_name) else 1
            self._allowance = PATIENCE * share * self._traced.compiling
        if self._traced is None or self._allowance <= 0:
            return None
        program = self._traced.interpreter
        loss = _EACH_OPERATION * program.operations + _EACH_NUMBER * program.numbers
        self._allowance = 0 if (calls - 1) * loss > self._allowance else self._allowance - loss
        return self._traced

    def _trace(self, arguments: tuple[Any, ...]) -> _Traced:
        jaxpr, shapes = jax.make_jaxpr(self._function, return_shape=True)(*arguments)
        compiling = max(_COMPILING * len(jaxpr.eqns), 0.5)
        return _Traced(Interpreter(jaxpr), jax.tree.structure(shapes), compiling)

    def compiled(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if self._compiled is None:
            from jax.experimental.serialize_executable import deserialize_and_load, serialize

            def load(parts: tuple[bytes, Any, Any]) -> Any:
                return deserialize_and_load(*parts, execution_devices=[_device(arguments)])

            with collection_paused():
                make = functools.partial(self._compile, arguments)
                self._compiled = cache.kept(self._compiled_name, make, serialize, load)
        return self._compiled

    def _compile(self, arguments: tuple[Any, ...]) -> Any:
        lowered = jax.jit(self._function).lower(*arguments)
        while True:
            options = {name: value for name, value in _QUICK.items() if name not in _refused}
            try:
                return lowered.compile(None if is_accelerated() else options)
            except jax.errors.JaxRuntimeError as error:
                if not (named := set(re.findall(r"xla_\w+", str(error))) & set(options)):
                    raise
                _refused.update(named)


def _device(arguments: tuple[Any, ...]) -> Any:
    first = jax.tree.leaves(arguments)[0]
    return first.device if isinstance(first, jax.Array) else jax.local_devices()[0]


def _versions() -> tuple[Any, ...]:
    return jax.__version__, jaxlib.__version__, np.__version__, sys.version


@functools.cache
def _machine() -> tuple[Any, ...]:
    """Computers of different kinds may share a home folder."""
    device, instructions = jax.local_devices()[0], np.show_config("dicts").get("SIMD Extensions")
    flags = os.environ.get("XLA_FLAGS")
    return platform.node(), instructions, device.device_kind, device.client.platform_version, flags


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


def is_accelerated() -> bool:
    """Whether programs run on a GPU or another device that is not the host's CPU."""
    return jax.default_backend() != "cpu"


def is_traced(*arrays: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))


def array_module(*arrays: Any) -> Any:
    """NumPy, which needs no compilation, unless an array is being traced."""
    return jnp if is_traced(*arrays) else np
