"""Every public name, argument and flag, as JSON. At a release, record them with:

python -m tests.interface.inventory > tests/interface/released.json
"""

import contextlib
import inspect
import io
import json
import re

import numpy as np

import jaxnmix as nm
from jaxnmix import cli
from jaxnmix.numpyro import NMixture


def arguments(function):
    """The name, kind and default of each argument."""
    return [
        [name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
    ]


def members(label, kind):
    """Those that this package defines. An attribute has no arguments."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxnmix")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    values = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {
        f"{label}.{name}": arguments(value) if inspect.isroutine(value) else None
        for name, value in values.items()
    }


def result_classes():
    """The classes that are reached through a call, and have no public name of their own."""
    y = np.random.default_rng(0).binomial(np.arange(20)[:, None, None] % 7, 0.6, (20, 2, 3))
    test = nm.closure_test(nm.Model(), nm.Counts(y))
    fit = test.closed
    results = {
        "closure_test()": test,
        "likelihood_ratio_test()": nm.likelihood_ratio_test(fit, test.open),
        "average()": nm.average([fit]),
        "simulate()": fit.simulate(seed=0),
        "site_abundance()": fit.site_abundance(),
        "bootstrap()": fit.bootstrap(2, seed=0),
        "goodness_of_fit()": fit.goodness_of_fit(2, seed=0),
    }
    return {label: type(result) for label, result in results.items()}


def python_names():
    public = {name: getattr(nm, name) for name in nm.__all__ if name != "plots"}
    public |= {f"plots.{name}": getattr(nm.plots, name) for name in nm.plots.__all__}
    public["numpyro.NMixture"] = NMixture
    found = {}
    for name, value in public.items():
        if inspect.isclass(value) and issubclass(value, Exception):
            found |= {f"{name} is a {base.__name__}": None for base in value.__mro__[1:-1]}
        else:
            # `fit` and `bind` make these two, so their constructors are not public.
            found[name] = None if name in ("Fit", "Likelihood") else arguments(value)
    for label in ("Counts", "Model", "Fit", "Likelihood", "PureFit"):
        found |= members(label, public[label])
    for label, kind in result_classes().items():
        found |= members(label, kind)
    # These are a likelihood's internals, which the manual has never listed.
    for name in ("predictors", "bases", "survey", "structure", "engine"):
        found.pop(f"Likelihood.{name}", None)
    return found


def help_text(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        cli.main([*command, "--help"])
    return text.getvalue()


def flags():
    commands = [[name] for name in re.findall(r"^    (\w+)  ", help_text(), re.MULTILINE)]
    return {
        " ".join(["jaxnmix", *command, flag]): None
        for command in [[], *commands]
        for flag in re.findall(r"^  (?:-\w, )?(--[\w-]+)", help_text(*command), re.MULTILINE)
    }


def inventory():
    return python_names() | flags()


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in inventory().items())
    print("{\n" + ",\n".join(lines) + "\n}")
