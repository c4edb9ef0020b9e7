"""A table that remembers where each value came from, so that errors can point at it."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxnmix.data.covariates import named_columns
from jaxnmix.data.labels import find_name, label_text
from jaxnmix.errors import DataWarning, InputError, suggest, warn

Rows = Int[np.ndarray, "rows"]
RowMask = Bool[np.ndarray, "rows"]

# The name given to a first column that has no header, as R and pandas write row names.
ROW_NAMES = "row names"

_log = logging.getLogger("jaxnmix")


@dataclass(frozen=True)
class Style:
    """The user's answers to what a table cannot say for itself. None leaves it to the data."""

    blank: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    ignore_case: bool | None = None
    missing: Any = ()
    factors: Any = ()
    fills_covariates: bool = True

    def __post_init__(self) -> None:
        for name, choices in (
            ("blank", ("zero", "missed")),
            ("decimal", (".", ",")),
            ("dayfirst", (True, False)),
            ("ignore_case", (True, False)),
        ):
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{name} must be {choices[0]!r} or {choices[1]!r}, not {value!r}.")


@dataclass(frozen=True)
class Table:
    """Columns of one length. Those from a file hold text until their use is known."""

    columns: dict[Any, pd.Series]
    lines: pd.Index
    style: Style
    notes: list[str]
    file: str | None = None
    separator: str | None = None
    # For a column stacked from several, the header that each value stood under.
    headers: Mapping[str, pd.Categorical] = field(default_factory=dict)
    # What was learnt from the whole table, so that it is not worked out again for each column.
    memo: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_frame(cls, frame: Any, style: Style, notes: list[str], what: str) -> "Table":
        """A data frame, or a mapping of columns. A named index counts as columns."""
        columns = named_columns(frame, what)
        try:
            data = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(columns)
        except ValueError as error:
            raise InputError(f"The columns of {what} must be of one length ({error}).") from None
        index = {
            str(name): pd.Series(data.index.get_level_values(name))
            for name in data.index.names
            if name is not None
        }
        body = {str(name): column.reset_index(drop=True) for name, column in data.items()}
        if "Unnamed: 0" in body:
            index[ROW_NAMES] = body.pop("Unnamed: 0")
        return cls(index | body, data.index, style, notes)

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: Any, option: str) -> str:
        """The column that an option names, whatever its case and padding."""
        found = find_name(str(name), self.columns)
        if found is None:
            raise InputError(
                f"{option}={name!r} is not a column of {self.file or 'the table'}. "
                f"{suggest(name, self.columns)}"
            )
        return found

    def line(self, *rows: int) -> str:
        """Such as "line 7 of a.csv" or "rows 3 and 9"."""
        unit = ("line" if self.separator else "row") + "s" * (len(rows) > 1)
        numbers = " and ".join(label_text(self.lines[row]) for row in rows)
        return f"{unit} {numbers} of {self.file}" if self.file else f"{unit} {numbers}"

    def fault(self, row: int, name: str, problem: str) -> InputError:
        """An error that names the line, the column and the value."""
        header = self.headers[name][row] if name in self.headers else name
        value = self.columns[name].iloc[row]
        text = "" if pd.isna(value) else label_text(value)
        shown = repr(text[:60]) if text else "a blank"
        return InputError(f"In {self.line(row)}, column {header!r}: {shown} {problem}")

    def refuse(self, bad: RowMask, name: str, problem: str) -> None:
        """Raise the fault of the first bad row, if there is one."""
        if bad.any():
            raise self.fault(int(np.argmax(bad)), name, problem)

    def note(self, sentence: str) -> None:
        """Record a choice that was made for the user."""
        if sentence not in self.notes:
            self.notes.append(sentence)
            _log.info(sentence)

    def warn(self, sentence: str) -> None:
        """Record a choice that may well be wrong."""
        if sentence not in self.notes:
            self.notes.append(sentence)
            warn(DataWarning(sentence))

    def take(self, rows: Rows) -> "Table":
        """These rows, in this order."""
        return replace(
            self,
            columns={n: c.take(rows).reset_index(drop=True) for n, c in self.columns.items()},
            lines=self.lines[rows],
            headers={name: header[rows] for name, header in self.headers.items()},
        )

    def without(self, *names: Any) -> "Table":
        """The table less these columns."""
        gone = set(names)
        return replace(self, columns={n: c for n, c in self.columns.items() if n not in gone})

    def distinct(self, name: str) -> tuple[Rows, list[str]]:
        """A column's distinct texts and each row's position among them. Missing is ''."""
        try:
            codes, seen = pd.factorize(self.columns[name])
        except TypeError as error:
            raise InputError(
                f"Column {name!r} must hold one number or label in each row ({error}). Drop it."
            ) from None
        texts = [item if type(item) is str else label_text(item) for item in seen.tolist()]
        return (
            (codes, texts)
            if codes.min(initial=0) == 0
            else (codes % (len(texts) + 1), [*texts, ""])
        )


def as_list(option: Any) -> list[Any]:
    """An option that takes one value or several."""
    if option is None:
        return []
    return list(option) if pd.api.types.is_list_like(option) else [option]


def first_repeat(keys: Rows) -> tuple[int, int] | None:
    """The first two rows that share a key other than -1."""
    repeats = pd.Series(keys).duplicated().to_numpy() & (keys >= 0)
    later = int(np.argmax(repeats))
    return (int(np.argmax(keys == keys[later])), later) if repeats.any() else None
