"""Arrays of counts and covariates as a long table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnmix.data.covariates import Covariate, Levels, encode
from jaxnmix.data.tables.long import TIME_COLUMN


def long_columns(
    covariates: Mapping[str, Covariate], levels: Mapping[str, Levels], shape: tuple[int, ...]
) -> dict[str, np.ndarray | pd.Categorical]:
    """Each covariate with one value for every count, and labels as a Categorical."""
    columns: dict[str, np.ndarray | pd.Categorical] = {}
    for name, array in covariates.items():
        values = encode(name, array, levels[name]) if name in levels else array
        parts = {name: values}
        if values.ndim == 3 and values.shape != shape:
            # Occasions do not line up with a protocol's cells, so each gets a column.
            parts = {f"{name}.{k + 1}": values[..., k] for k in range(values.shape[2])}
        for header, part in parts.items():
            flat = np.broadcast_to(np.expand_dims(part, tuple(range(part.ndim, 3))), shape).ravel()
            is_label = name in levels
            columns[header] = pd.Categorical.from_codes(flat, levels[name]) if is_label else flat
    return columns


def long_frame(
    y: Float[np.ndarray, "sites periods cells"],
    times: Int[np.ndarray, "sites periods"],
    labels: tuple[pd.Index, pd.Index, pd.Index],
    covariates: Mapping[str, np.ndarray | pd.Categorical],
) -> pd.DataFrame:
    """The columns site, period, visit and count, then the covariates."""
    positions = np.unravel_index(np.arange(y.size), y.shape)
    keys = {
        name: _key(index, codes, keeps_order=name != "site")
        for name, index, codes in zip(("site", "period", "visit"), labels, positions, strict=True)
    }
    keys["count"] = y.ravel()
    is_timed = labels[1].dtype.kind == "i" and labels[1].is_monotonic_increasing
    implied = labels[1].to_numpy() if is_timed else np.arange(y.shape[1])
    if np.ptp(times - implied):
        keys[TIME_COLUMN] = times[positions[:2]]
    for name, values in covariates.items():
        if name not in keys:
            keys[name] = values
        elif (np.asarray(values, object) != np.asarray(keys[name], object)).any():
            keys[f"{name}_covariate"] = values
    return pd.DataFrame(keys)


def _key(labels: pd.Index, codes: Int[np.ndarray, "rows"], keeps_order: bool) -> object:
    if not keeps_order or (labels.dtype.kind == "i" and labels.is_monotonic_increasing):
        return labels[codes]
    return pd.Categorical.from_codes(codes, [str(label) for label in labels])
