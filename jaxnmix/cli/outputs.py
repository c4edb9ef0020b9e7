"""Results as JSON and CSV, and the files that they go to."""

import json
import math
import os
import re
from argparse import Namespace
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxnmix.cli import console
from jaxnmix.cli.options import flag
from jaxnmix.errors import InputError
from jaxnmix.results.output import as_path, check_writable

if TYPE_CHECKING:
    from jaxnmix.results.fit import Fit

# What a spreadsheet would compute. A signed number is safe, and must stay as it is.
_FORMULA = re.compile(r"(?![+-]\d*\.?\d+\Z)(\s*[=+@-]|[\t\r])")


def check_outputs(args: Namespace, *names: str) -> None:
    """Refuse paths that cannot be written, or that would destroy an input or each other."""
    taken = {"the input": args.file, "the table of sites": args.sites, "the saved fit": args.load}
    taken["the table of surveys"] = args.surveys
    if args.command == "fit":
        taken |= {f"the grid in {path}": path for _, path in args.grid or ()}
    for name in names:
        if (path := getattr(args, name)) is None:
            continue
        for what, other in taken.items():
            if other and _is_same_file(path, other):
                raise InputError(
                    f"{flag(name)} {path!r} would overwrite {what}. Choose another path."
                )
        check_writable(path)
        taken[f"the file of {flag(name)}"] = path


def _is_same_file(one: str, other: str) -> bool:
    first, second = (os.path.realpath(as_path(path)) for path in (one, other))
    try:
        return os.path.samefile(first, second)
    except OSError:
        return first == second


def fit_fields(fit: "Fit") -> dict[str, Any]:
    """What every command reports of a fit."""
    return {
        "model": repr(fit.model),
        "method": fit.method,
        "integration": fit.integration,
        "loglik": fit.loglik,
        "aic": fit.aic,
        "K": fit.K,
        "converged": fit.converged,
        "params": fit.params,
        "warnings": [console.with_flags(warning) for warning in fit.warnings],
        "coefficients": fit.summary(),
    }


def show_json(fields: Mapping[str, Any]) -> None:
    """Its `warnings` also hold those from reading the file, and from making the tables."""
    warnings = list(dict.fromkeys([*console.warned.values(), *fields.get("warnings", ())]))
    console.show(json.dumps(_plain({**fields, "warnings": warnings}), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    """With each table as a list of rows, and null for numbers that JSON cannot hold."""
    if isinstance(value, pd.DataFrame):
        value = value.reset_index(drop=value.index.names == [None]).to_dict("records")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    unknown = value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if unknown else value


def csv_text(table: pd.DataFrame) -> str:
    """A label that a spreadsheet would run as a formula gets an apostrophe, which marks text."""
    words = table.select_dtypes(exclude="number").columns
    safe = table.assign(**{name: table[name].astype(object).map(_marked_as_text) for name in words})
    return safe.rename(columns=_marked_as_text).to_csv(
        index=False, na_rep="NA", lineterminator="\n"
    )


def _marked_as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
