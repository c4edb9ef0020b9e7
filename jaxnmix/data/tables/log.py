"""The record of one reading: the choices that were made, and the faults that were found."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxnmix.errors import DataWarning, InputError, warn

_logger = logging.getLogger("jaxnmix")
_MOST_FAULTS = 20


class Reading(NamedTuple):
    """How one column was read, so that new rows can be read in the same way."""

    # site, period, visit, time, count, detections, effort, added, covariate or unused
    role: str = "covariate"
    # numbers, percentages, dates, times of day or labels
    kind: str | None = None
    # The file's own columns, where this one was stacked from several.
    headers: tuple[str, ...] = ()
    decimal: str | None = None
    dayfirst: bool | None = None
    ignore_case: bool | None = None
    missing: tuple[str, ...] = ()
    # The day from which dates were counted, if they were written as numbers.
    origin: str | None = None
    # Whether most of its percentages exceed 1, so that fractions in new rows would be a slip.
    above_one: bool = False
    # Why it cannot be used in a formula.
    fault: str | None = None


@dataclass
class Log:
    """Shared by all the tables of one survey."""

    notes: list[str] = field(default_factory=list)
    readings: dict[str, Reading] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    # The file, column and line of each cell that a fault names, so that none is named twice.
    faulty_cells: set[tuple[str | None, str, Any]] = field(default_factory=set)

    def note(self, sentence: str) -> None:
        """Record a choice that was made for the user."""
        if sentence not in self.notes:
            self.notes.append(sentence)
            _logger.info(sentence)

    def warn(self, sentence: str) -> None:
        """Record a choice that may well be wrong, unless a known fault could be its cause."""
        if sentence not in self.notes and not self.faults:
            self.notes.append(sentence)
            warn(DataWarning(sentence))

    def record(self, name: str, **facts: Any) -> None:
        """Add to what is known of how a column was read."""
        self.readings[name] = self.reading(name)._replace(**facts)

    def reading(self, name: str) -> Reading:
        """What is known of how a column was read."""
        return self.readings.get(name, Reading())

    def stop_at_faults(self) -> None:
        """Go no further, if there is a fault. For use within `reporting`."""
        if self.faults:
            raise InputError(self.faults.pop())

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Raise all the faults of the block as one error, with a line for each."""
        try:
            yield
            self.stop_at_faults()
        except InputError as error:
            faults = list(dict.fromkeys([*self.faults, str(error)]))
            deferred = (
                r.fault for r in self.readings.values() if r.fault and r.role == "covariate"
            )
            faults += [f"{f} This matters only to a formula." for f in deferred if f not in faults]
            if len(faults) == 1:
                raise
            shown = "".join(f"\n{n}. {fault}" for n, fault in enumerate(faults[:_MOST_FAULTS], 1))
            more = f" The first {_MOST_FAULTS} are:" * (len(faults) > _MOST_FAULTS)
            raise InputError(f"There are {len(faults):,} faults.{more}{shown}") from None
