"""Functions that share their options, which are then written and explained in one place."""

import functools
import inspect
import re
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def with_options_of(*sources: Any, without: Collection[str] = ()) -> Callable[[Function], Function]:
    """Give a function of `**options` the optional keywords of others, with their documentation.

    Its signature and `help` list them as its own. It receives each one, with its default.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        parameters, entries = {one.name: one for one in own}, ""
        for source in (getattr(one, "__func__", one) for one in sources):
            for name, one in inspect.signature(source).parameters.items():
                if one.default is not one.empty and name not in (*parameters, *without):
                    parameters[name] = one
                    entry = re.search(rf"^    {name}: .*\n(        .*\n)*", _text(source), re.M)
                    entries += entry[0] if entry else ""
        signature = signature.replace(parameters=list(parameters.values()))

        @functools.wraps(function)
        def wrapper(*args: Any, **options: Any) -> Any:
            bound = signature.bind(*args, **options)
            bound.apply_defaults()
            return function(**bound.arguments)

        del wrapper.__wrapped__
        wrapper.__doc__ = _text(function).replace("\nReturns:", f"{entries}\nReturns:")
        wrapper.__dict__["__signature__"] = signature
        return cast(Function, wrapper)

    return decorate


def _text(function: Any) -> str:
    return inspect.cleandoc(function.__doc__ or "")
