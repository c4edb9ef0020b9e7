"""What every plot shares. matplotlib is imported only when something is drawn."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxnmix.data.labels import label_text
from jaxnmix.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
MAIN, ACCENT, FAINT = "#0072b2", "#d55e00", "#8c8c8c"
SIZE = (6.0, 3.8)

# A user's label is never read as mathematics or as TeX.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_TICKS, _LONGEST_TICK, _LONGEST_LABEL = 30, 24, 64


def axes(ax: "Axes | None") -> "Axes":
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def labelled(ax: "Axes", x: str, y: str, title: str = "") -> "Axes":
    ax.set_xlabel(_text(x, _LONGEST_LABEL), **_LITERAL)
    ax.set_ylabel(_text(y, _LONGEST_LABEL), **_LITERAL)
    if title:
        lines = textwrap.fill(_text(title, 2 * _LONGEST_LABEL), _LONGEST_LABEL)
        ax.set_title(lines, fontsize="medium", **_LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(label: Any, longest: int) -> str:
    text = "".join(char if char.isprintable() else " " for char in label_text(label))
    return text if len(text) <= longest else text[: longest - 1] + "…"


def categories(ax: "Axes", labels: Iterable[Any]) -> Float[np.ndarray, " labels"]:
    """Put labels at 0, 1, 2, … on the x axis, and return those positions."""
    texts = [_text(label, _LONGEST_TICK) for label in labels]
    places, step = np.arange(len(texts)), -(-len(texts) // MOST_TICKS)
    crowded = (max(map(len, texts)) + 2) * len(texts[::step]) > 60
    slant: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places[::step], texts[::step], **_LITERAL, **(slant if crowded else {}))
    margin = max(0.5, 0.02 * len(texts))
    ax.set_xlim(-margin, len(texts) - 1 + margin)
    return places.astype(float)


def period_places(ax: "Axes", periods: pd.Index) -> Float[np.ndarray, " periods"]:
    """Years and other whole numbers keep their spacing, so that a gap looks like one."""
    if len(periods) > 1 and periods.dtype.kind in "iu" and periods.is_monotonic_increasing:
        whole_ticks(ax.xaxis)
        return periods.to_numpy(float)
    return categories(ax, periods)


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(StrMethodFormatter("{x:.0f}"))


def band(ax: "Axes", x: Any, table: pd.DataFrame, **style: Any) -> None:
    """A table of estimates as a line, inside its intervals."""
    lower, upper = _finite_ends(table)
    ax.fill_between(x, lower, upper, color=MAIN, alpha=0.2, linewidth=0)
    ax.plot(x, table["estimate"].to_numpy(), color=MAIN, **style)


def whiskers(ax: "Axes", x: Any, table: pd.DataFrame, size: float = 6) -> None:
    """A table of estimates as points, on their intervals."""
    ax.vlines(x, *_finite_ends(table), color=MAIN, alpha=0.5, linewidth=size / 3)
    ax.plot(x, table["estimate"].to_numpy(), "o", color=MAIN, markersize=size)


def _finite_ends(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = (table[end].to_numpy() for end in ("lower", "upper"))
    known = np.isfinite(lower) & np.isfinite(upper)
    return np.where(known, lower, np.nan), np.where(known, upper, np.nan)


def interval_title(table: pd.DataFrame, level: float) -> str:
    """A line with no band must not pass for an exact one."""
    missing = np.isnan(_finite_ends(table)[0])
    if table["estimate"].isna().all():
        return "Not identified by these data"
    if missing.all():
        return "No interval could be computed"
    return f"With {100 * level:g}% interval" + (", where there is one" if missing.any() else "")


def evenly(count: int, most: int) -> Int[np.ndarray, " shown"]:
    """At most this many positions, with the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def from_zero(ax: "Axes") -> None:
    """Include 0 without fixing the limits, so that more can be drawn on the same axes."""
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()


def legend(ax: "Axes") -> None:
    """Above the axes, where it hides nothing."""
    key = ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    for line in key.get_lines():
        line.set_alpha(1)
