"""`jaxnmix compare`."""

import itertools
from argparse import Namespace
from typing import Any

from jaxnmix.cli import console, inputs, options, outputs, reading
from jaxnmix.core.dynamics import DYNAMICS
from jaxnmix.errors import InputError
from jaxnmix.model.model import Model
from jaxnmix.model.options import choose
from jaxnmix.results.candidates import compare, fit_all
from jaxnmix.results.display import table_text
from jaxnmix.results.fit import Fit

_CRITERIA = ("AIC", "AICc", "BIC", "QAIC", "QAICc")
_RATES = ("gamma", "omega", "iota", "exponent", "gains", "gain_alpha")
_MOST_MODELS = 1_000


def run(args: Namespace) -> None:
    c_hat = 1.0 if args.c_hat is None else args.c_hat
    criterion = args.criterion or ("QAIC" if c_hat > 1 else "AIC")
    # `compare` checks these too, but only after every model has been fitted.
    choose("criterion", criterion, dict.fromkeys(_CRITERIA))
    if not 1 <= c_hat < float("inf"):
        raise InputError(f"--c-hat must be at least 1, not {c_hat}. For a smaller estimate, use 1.")
    fits = _fits(args)
    table = compare(fits, criterion=criterion, c_hat=c_hat, n=args.n)
    if args.json:
        details = {name: outputs.fit_fields(fits[name]) for name in table.index}
        outputs.show_json({"criterion": criterion, "comparison": table, "fits": details})
    else:
        console.show(table_text(table.drop(columns=list(set(_CRITERIA) - {criterion}))))


def _fits(args: Namespace) -> dict[str, Fit]:
    if args.load is not None:
        return {path: inputs.loaded(args, path) for path in args.load}
    models = candidates(args)
    return fit_all(models, reading.counts_from(args), **options.given(args, options.SEARCH))


def candidates(args: Namespace) -> dict[str, Model]:
    """Every combination of the options, named by those that vary.

    An option is left out of the dynamics that have no such rate, but some model must use it.
    """
    lists = options.given(args, (*options.PARTS, *options.FORMULAS))
    fix, protocol = inputs.named_values("fix", args.fix) or {}, inputs.protocol_from(args)
    names: dict[Model, str] = {}
    unused = {*lists, *fix}
    for number, chosen in enumerate(itertools.product(*lists.values())):
        if number == _MOST_MODELS:
            raise InputError(f"These options make over {_MOST_MODELS:,} models. Give fewer.")
        fields = dict(zip(lists, chosen, strict=True))
        skipped = _unused_options(fields)
        fields, fixed = ({k: v for k, v in d.items() if k not in skipped} for d in (fields, fix))
        unused -= {*fields, *fixed}
        varied = [_label(name, value) for name, value in fields.items() if len(lists[name]) > 1]
        names.setdefault(Model(**fields, protocol=protocol, fix=fixed), ", ".join(varied))
    if unused:
        raise InputError(f"None of these models uses {' or '.join(sorted(unused))}. Remove it.")
    if len(names) < 2:
        raise InputError(
            "These options make only one model. Give alternatives, such as --dynamics "
            'closed,constant or --p "~ 1" --p "~ wind".'
        )
    return {name: model for model, name in names.items()}


def _unused_options(fields: dict[str, Any]) -> set[str]:
    """The options and parameters that this combination has no use for."""
    dynamics = choose("dynamics", fields.get("dynamics", "constant"), DYNAMICS)
    used = {parameter.name for parameter in dynamics.parameters}
    used |= {"iota"} if dynamics.takes_immigration else set()
    used |= set() if dynamics.closed else {"gains", "gain_alpha"}
    return set(_RATES) - used


def _label(name: str, value: str) -> str:
    if name in ("mixture", "dynamics"):
        return value
    return f"{value} gains" if name == "gains" else f"{name} {value.strip()}"
