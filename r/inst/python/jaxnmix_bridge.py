"""The Python end of the R package. R calls `run`, and gets plain values back."""

import inspect
import tempfile
import warnings
from pathlib import Path

from jaxnmix import Capture, Counts, Distance, InputError, JaxnmixWarning, Removal

# isort: split
# These come second, since jaxnmix imports them faster.
import numpy as np
import pandas as pd

import jaxnmix as nm

PROTOCOLS = {"capture": Capture, "distance": Distance, "removal": Removal}
READERS = {
    "counts": (nm.read_counts, Counts.from_frame),
    "capture": (nm.read_captures, Counts.from_captures),
    "distance": (nm.read_distances, Counts.from_distances),
}


def run(name, args, options):
    """The value of one of the functions below, with its warnings, or else its error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxnmixWarning)
        try:
            result = {"value": to_r(globals()[name](*from_r(args), **from_r(options or {})))}
        except Exception as error:
            result = {"error": condition(error)}
    return result | {"warnings": [condition(one.message) for one in caught]}


def condition(raised):
    return {"message": str(raised), "classes": [kind.__name__ for kind in type(raised).mro()[:-3]]}


def from_r(value):
    """Rebuild the tables and columns that R's `to_python` took apart."""
    match value:
        case {"r_table": columns, "rows": rows}:
            return pd.DataFrame(from_r(columns or {}), pd.RangeIndex(rows))
        case {"r_factor": codes, "levels": levels}:
            return pd.Categorical.from_codes(codes, levels)
        case {"r_text": factor}:
            return np.asarray(from_r(factor), dtype=object)
        case {"r_seconds": seconds}:
            return pd.to_datetime(seconds, unit="s").to_numpy()
        case dict():
            return {name: from_r(one) for name, one in value.items()}
        case list():
            return [from_r(one) for one in value]
    return value


def to_r(value):
    if isinstance(value, pd.DataFrame):
        is_unlabelled = value.index.name is None and value.index.inferred_type == "integer"
        table = value.reset_index(drop=is_unlabelled)
        return {"py_table": {name: column.tolist() for name, column in table.items()}}
    if isinstance(value, dict):
        return {name: to_r(one) for name, one in value.items()}
    return value


def call(function, /, *args, **options):
    """An option that the function lacks, or needs, is the user's slip and so an InputError."""
    try:
        inspect.signature(function).bind(*args, **options)
    except TypeError as error:
        raise InputError(f"{function.__name__}: {error}.") from None
    return function(*args, **options)


def counts_from_frame(y, covariates, **options):
    """Each covariate is one long column, site by site, as unmarked holds it."""
    levels = {}
    for level, columns in covariates.items():
        shape = len(y) if level == "site" else (len(y), -1)
        own = options[f"{level}_covs"] = {}
        for name, column in (columns or {}).items():
            own[name] = np.asarray(column).reshape(shape)
            if isinstance(column, pd.Categorical):
                levels[name] = list(column.categories)
    return Counts(y, levels=levels, **options)


def counts_from_table(table, kind, /, **options):
    from_file, from_data_frame = READERS[kind]
    return call(from_file if isinstance(table, str) else from_data_frame, table, **options)


def model(protocol="count", **options):
    if isinstance(protocol, dict):
        if (name := protocol.pop("name")) not in PROTOCOLS:
            raise InputError(f"Only {', '.join(PROTOCOLS)} take options, and not {name!r}.")
        protocol = call(PROTOCOLS[name], **protocol)
    return call(nm.Model, protocol=protocol, **options)


def sizes(model, counts):
    """The number of coefficients of each parameter. The fit itself repeats any warning."""
    with warnings.catch_warnings(action="ignore"):
        return dict(model.bind(counts, K=int(np.nansum(counts.y, 2).max()) + 1).sizes)


def fit(model, counts, **options):
    found = call(nm.fit, model, counts, **options)
    # Counts are never left out without a warning, and fitted() takes time.
    used = found.fitted() if any("DataWarning" in one for one in found.warnings) else counts.y
    with tempfile.TemporaryDirectory() as folder:
        found.save(path := Path(folder, "fit"))
        saved = bytearray(path.read_bytes())
    parameters, terms = zip(*found.coef.index, strict=True)
    return {
        **{name: getattr(found, name) for name in ("loglik", "aic", "K", "converged", "warnings")},
        "fit": found,
        "saved": saved,
        "parameter": parameters,
        "term": terms,
        "estimate": found.coef.tolist(),
        "vcov": found.vcov.to_numpy(),
        "counted": (~np.isnan(used).all((1, 2))).tolist(),
    }


def load(saved):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "fit")).write_bytes(saved)
        return nm.load(path)


def method(fit, name, /, *args, **options):
    return call(getattr(fit, name), *args, **options)


def contrast(fit, parameter, terms, weights, **options):
    """A row for each row of weights."""
    keys = [(parameter, term) for term in terms]
    return pd.concat(fit.contrast(dict(zip(keys, row, strict=True)), **options) for row in weights)


def as_matrix(cells):
    return cells.reshape(len(cells), -1)


def fitted(fit):
    return as_matrix(fit.fitted())


def observed(fit):
    return as_matrix(fit.counts.y)


def simulate(fit, n, seed, **options):
    seeds = np.random.default_rng(seed).integers(2**63, size=n).tolist()
    return [as_matrix(call(fit.simulate, seed=one, **options).counts.y) for one in seeds]


def site_abundance(fit, **options):
    return call(fit.site_abundance, **options).table


def check(fit, **options):
    found = call(fit.check, **options)
    return {name: getattr(found, name) for name in ("passed", "verdict", "table")}


def report(fit, path, **options):
    call(nm.report, fit, path, **options)


def compare(fits, **options):
    return call(nm.compare, fits, **options)


def average(fits, name, newdata, **options):
    return nm.average(fits).predict(name, newdata, **options)
