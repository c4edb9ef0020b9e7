"""Exact, fast N-mixture models for repeated counts, on JAX.

The public names are listed in `_public.py`, and imported on first use. So the command line can
show its help, and handle Ctrl-C, without waiting for JAX.
"""

import importlib.util as _util
import typing as _typing

if _typing.TYPE_CHECKING:
    from jaxnmix._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        # `from jaxnmix import errors` asks here first, and must not import every layer.
        is_public = name.isidentifier() and not name.startswith("_")
        if name == "__all__" or (is_public and _util.find_spec(f"{__name__}.{name}") is None):
            from jaxnmix.garbage import importing_for_good

            with importing_for_good():
                from jaxnmix import _public

            globals().update({key: getattr(_public, key) for key in (*_public.__all__, "__all__")})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
