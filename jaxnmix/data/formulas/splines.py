"""Splines: the plain bases `bs` and `ns` as R defines them, and the penalised smooth `s`."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxnmix.data.formulas.values import (
    BasisColumns,
    Factor,
    Numbers,
    TransformState,
    Value,
    as_constant,
    as_constants,
    as_number,
)
from jaxnmix.errors import InputError

Points = Float[np.ndarray, "points dimensions"]

_MOST_COLUMNS = 300
# A smooth is built on at most this many distinct points, since the work grows as their square.
_MOST_KNOTS = 2_000
# The size of the basis for one covariate and for two, as in mgcv.
_DEFAULT_SIZE = {1: 10, 2: 30}


def bs(
    state: TransformState,
    /,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
) -> BasisColumns:
    """B-splines without the first, with inner knots at quantiles. They are cubic by default."""
    order = 3 if degree is None else _whole(degree, "degree", 1)
    spline = _b_splines(state, as_number(x), df, knots, order, order)
    return BasisColumns(spline(as_number(x))[..., 1:])


def ns(
    state: TransformState, /, x: Value, df: Value | None = None, knots: Value | None = None
) -> BasisColumns:
    """Natural cubic splines, which have no curvature at the ends and are straight beyond them."""
    numbers = as_number(x)
    spline = _b_splines(state, numbers, df, knots, 3, 1)
    ends = spline.t[[0, -1]]
    inside = np.clip(numbers, *ends)
    columns = spline(inside) + (numbers - inside)[..., None] * spline(inside, 1)
    uncurved = np.linalg.qr(spline(ends, 2)[:, 1:].T, mode="complete")[0][:, 2:]
    return BasisColumns(columns[..., 1:] @ uncurved)


def _b_splines(
    state: TransformState,
    x: Numbers,
    df: Value | None,
    knots: Value | None,
    degree: int,
    fewest: int,
) -> Any:
    """All of the B-splines as one function. `fewest` is the df that needs no inner knot."""
    from scipy.interpolate import BSpline

    if not state.constants:
        values, repeats = state.finite_values(x)
        if knots is None:
            count = 0 if df is None else _whole(df, "df", fewest) - fewest
            rows = values.repeat(round(repeats))
            inner = np.quantile(rows, np.linspace(0, 1, count + 2)[1:-1])
        else:
            inner = np.sort(as_constants(knots, "knots"))
        low, high = values.min(), values.max()
        if not (np.diff([low, *inner, high]) > 0).all():
            raise InputError("its knots must be distinct, and inside its range. Use a smaller df.")
        state.constants["knots"] = np.r_[[low] * (degree + 1), inner, [high] * (degree + 1)]
    all_knots = state.constants["knots"]
    return BSpline(all_knots, np.eye(len(all_knots) - degree - 1), degree)


def smooth(
    state: TransformState,
    /,
    x: Value,
    y: Value | None = None,
    *,
    k: Value | None = None,
    by: Value | None = None,
) -> BasisColumns:
    """A thin plate regression spline (Wood 2003), in its mixed-model form.

    Its straight part is unpenalised. The rest has columns whose penalty is the sum of their squared
    coefficients, so that those are independent random effects with one standard deviation.
    """
    points = np.stack(np.broadcast_arrays(*(as_number(v) for v in (x, y) if v is not None)), -1)
    if not state.constants:
        state.constants.update(_thin_plate(points[np.isfinite(points).all(-1)], k))
    known = state.constants
    straight = (points - known["centre"]) / known["spread"]
    curved = _radial_sums(straight, known["knots"], known["weights"])
    names = ("linear",) if y is None else ("linear 1", "linear 2")
    if by is not None and not isinstance(by, Factor):
        # A coefficient that varies smoothly has a level of its own.
        times = as_number(by)[..., None]
        straight = np.concatenate([np.ones_like(straight[..., :1]), straight], -1)
        return BasisColumns(times * straight, ("constant", *names), (("", times * curved),))
    curved = curved - known["means"]
    if by is None:
        return BasisColumns(straight, names, (("", curved),))
    codes, levels = by.recode(known.setdefault("levels", by.levels))[:2]
    inside = [np.where(codes < 0, np.nan, codes == code)[..., None] for code in range(len(levels))]
    return BasisColumns(
        np.concatenate([one * straight for one in inside], -1),
        tuple(f"{level}: {name}" for level in levels for name in names),
        tuple((f"[{level}]", one * curved) for level, one in zip(levels, inside, strict=True)),
    )


def _thin_plate(rows: Points, k: Value | None) -> dict[str, Numbers]:
    """The leading eigenvectors of the radial matrix, held at right angles to straight functions."""
    dimensions, distinct = rows.shape[1], np.unique(rows, axis=0)
    size = min(_DEFAULT_SIZE[dimensions], len(distinct))
    size = size if k is None else _whole(k, "k", dimensions + 2)
    if not dimensions + 2 <= size <= len(distinct):
        raise InputError(
            f"it has {len(distinct)} distinct values, and needs {max(size, dimensions + 2)}. Use a "
            "smaller k, or the covariate by itself."
        )
    # One scale for both coordinates keeps distances the same in every direction.
    centre, spread = rows.mean(0), np.sqrt(rows.var(0).mean())
    chosen = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_KNOTS)).astype(int)
    knots = (distinct[chosen] - centre) / spread
    radial = _radial(knots, knots)
    vectors = _leading_eigenvectors(radial, size)
    straight = np.column_stack([np.ones(len(knots)), knots])
    free = vectors @ np.linalg.qr(vectors.T @ straight, mode="complete")[0][:, dimensions + 1 :]
    penalties, axes = np.linalg.eigh(free.T @ radial @ free)
    if penalties[0] <= 1e-14 * penalties[-1]:
        raise InputError("its values are too bunched for a basis this large. Use a smaller k.")
    weights = free @ axes / np.sqrt(penalties)
    # An eigenvector's sign is arbitrary, and a saved fit needs the same one again.
    weights *= np.sign(np.sin(np.arange(1, len(knots) + 1) ** 2) @ weights)
    columns = _radial_sums((rows - centre) / spread, knots, weights)
    size_of_curve = np.sqrt(columns.var(0).sum())
    return {
        "centre": centre,
        "spread": spread,
        "knots": knots,
        "weights": weights / size_of_curve,
        "means": columns.mean(0) / size_of_curve,
    }


def _leading_eigenvectors(matrix: Numbers, count: int) -> Numbers:
    if len(matrix) > 10 * count:
        from scipy.sparse.linalg import eigsh

        return eigsh(matrix, count, v0=np.sin(np.arange(1, len(matrix) + 1) ** 2))[1]
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, np.argsort(-abs(values))[:count]]


def _radial(points: Points, knots: Points) -> Float[np.ndarray, "points knots"]:
    """r³ on a line, and r² log r² on a plane."""
    squares = sum(np.subtract.outer(a, b) ** 2 for a, b in zip(points.T, knots.T, strict=True))
    return squares**1.5 if points.shape[1] == 1 else squares * np.log(squares + (squares == 0))


def _radial_sums(points: Numbers, knots: Points, weights: Numbers) -> Numbers:
    flat = points.reshape(-1, points.shape[-1])
    blocks = np.array_split(flat, len(flat) // _MOST_KNOTS + 1)
    sums = np.concatenate([_radial(block, knots) @ weights for block in blocks])
    return sums.reshape(*points.shape[:-1], weights.shape[1])


def _whole(value: Value, what: str, least: int) -> int:
    if (number := as_constant(value, what)) not in range(least, _MOST_COLUMNS + 1):
        raise InputError(f"{what} must be a whole number from {least} to {_MOST_COLUMNS}.")
    return int(number)
