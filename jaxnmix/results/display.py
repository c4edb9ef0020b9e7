"""Numbers and tables as text and as HTML."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.labels import label_text

# Names and values, such as ("AIC", "760.49").
Facts = Sequence[tuple[str, str]]

# Log-likelihoods and criteria are compared by their differences, whatever their size.
_DECIMALS = {"loglik": 3} | dict.fromkeys(("AIC", "AICc", "BIC", "QAIC", "QAICc", "delta", "z"), 2)
_SMALLEST_P = 1e-4
_WIDTH = 88


def number(value: float) -> str:
    """Four significant digits, and every digit before the point."""
    if math.isnan(value):
        return "NA"
    size = abs(value)
    if not 1e-5 <= size < 1e10:
        return f"{value + 0.0:.4g}"
    return f"{value:.{max(0, 3 - math.floor(math.log10(size)))}f}"


def probability(value: float) -> str:
    if value < _SMALLEST_P:
        return f"<{_SMALLEST_P}"
    return "NA" if math.isnan(value) else f"{value:.4f}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return "NA" if value is None or value is pd.NA else str(value)
    if column in ("pvalue", "weight"):
        return probability(value)
    if column in _DECIMALS and math.isfinite(value):
        return f"{value:.{_DECIMALS[column]}f}"
    return number(value)


def _grid(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows. A label that repeats the one above it is left blank."""
    columns = [str(column) for column in table.columns]
    grid = [[str(name or "") for name in table.index.names] + columns]
    previous = None
    for key, *values in table.itertuples(name=None):
        labels = [label_text(label) for label in (key if isinstance(key, tuple) else (key,))]
        repeats = len(labels) > 1 and labels[0] == previous
        previous = labels[0]
        grid.append(["" if repeats else labels[0], *labels[1:], *map(_cell, columns, values)])
    return grid


def _wordy(table: pd.DataFrame) -> list[bool]:
    """Which columns of the grid hold words, and so are aligned to the left."""
    return [True] * table.index.nlevels + [dtype.kind == "O" for dtype in table.dtypes]


def table_text(table: pd.DataFrame) -> str:
    grid = _grid(table)
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    pads = [str.ljust if wordy else str.rjust for wordy in _wordy(table)]

    def line(row: list[str]) -> str:
        return "  ".join(pads[i](text, widths[i]) for i, text in enumerate(row)).rstrip()

    return "\n".join(map(line, grid))


def table_html(table: pd.DataFrame) -> str:
    (header, *rows), keys, wordy = _grid(table), table.index.nlevels, _wordy(table)

    def line(row: list[str], tag: str) -> str:
        cells = (_tagged("th" if i < keys else tag, text, wordy[i]) for i, text in enumerate(row))
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(line(row, "td") for row in rows)
    return f"<table>\n<thead>{line(header, 'th')}</thead>\n<tbody>\n{body}\n</tbody></table>"


def facts_text(facts: Facts) -> str:
    width = max((len(name) for name, _ in facts), default=0)
    return "\n".join(f"{name:<{width}}  {value}" for name, value in facts)


def facts_html(facts: Facts) -> str:
    rows = (f"<tr>{_tagged('th', name)}{_tagged('td', value)}</tr>" for name, value in facts)
    return '<table class="facts">\n' + "\n".join(rows) + "\n</table>"


def list_html(items: Iterable[str]) -> str:
    return "<ul>\n" + "".join(f"<li>{escape(item)}</li>\n" for item in items) + "</ul>"


def _tagged(tag: str, text: str, left: bool = True) -> str:
    # A notebook's own style would align it to the right.
    style = ' style="text-align:left"' if left else ""
    return f"<{tag}{style}>{escape(text)}</{tag}>"
