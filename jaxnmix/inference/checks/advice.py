"""What a failed check means, and the changes to this model that could mend it."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxnmix.errors import InputError
from jaxnmix.model.model import Model, options_of, with_options
from jaxnmix.model.problem import Problem

# New values for arguments of the model or of its protocol. None stands for one that cannot apply.
Change = Mapping[str, Any] | None

# With fewer levels than this, a standard deviation is poorly estimated, and a factor does better.
_FEWEST_LEVELS = 6
_TOO_REGULAR = (
    "No model here has so little variation, and detection is then overestimated. Look for copied "
    "records, or for visits that were not made independently."
)


class Adviser:
    """It offers only changes that give a valid model other than the present one."""

    def __init__(self, model: Model, problem: Problem) -> None:
        self._model, self._problem, self._options = model, problem, options_of(model)
        structure, (sites, self._periods, _) = problem.structure, problem.y.shape
        self._protocol, self._dynamics = structure.protocol, structure.dynamics
        free = [p for p in self._protocol.parameters if p.name in problem.designs]
        # The parameter of detection that a survey's conditions act on, and one that a visit's can.
        self._detection = next((p.name for p in free if p.level == "period"), None)
        self._by_visit = next((p.name for p in free if p.level == "visit"), None)
        if self._protocol.transect is None or self._detection is None:
            self._detection = self._by_visit
        self._by_site = "(1 | site)" if sites >= _FEWEST_LEVELS else None

    def __call__(self, check: str, is_excess: bool) -> str:
        """A check can also fail because the counts vary less than expected."""
        if not is_excess:
            return _TOO_REGULAR
        meaning, changes = _CHECKS[check]
        return self._text(meaning, changes(self))

    def along(self, name: str) -> str:
        counts, term = self._problem.counts, name if name.isidentifier() else f"`{name}`"
        values = {**counts.site_covs, **counts.period_covs, **counts.visit_covs}[name]
        distinct = pd.Series(values.ravel()).nunique()
        if name in counts.levels:
            meaning = "Its levels differ in a way that the model lacks."
            new, further = term if distinct < _FEWEST_LEVELS else f"(1 | {term})", None
        else:
            meaning = "Its effect is missing, or has the wrong shape."
            new, further = (f"s({term})", f"I({term}^2)") if distinct > 3 else (term, None)
        parameters = [self._by_visit]
        if name not in counts.visit_covs:
            is_of_lam = name in counts.site_covs or self._dynamics.redraws
            # A rate needs its covariates in unsurveyed periods too.
            is_whole = pd.notna(values).all()
            parameters = ["lam" if is_of_lam else None, "gamma" if is_whole else None]
            parameters.append(self._detection)

        def change(parameter: str | None) -> Change:
            formula = self._options.get(parameter or "") or ""
            uses = re.findall(rf"(\(\s*|\|\s*)?(?<![\w.]){re.escape(term)}(?![\w.])", formula)
            # Inside a call or after a bar, it already has a shape of its own.
            return None if any(uses) else self._added(parameter, further if uses else new)

        return self._text(meaning, list(map(change, parameters)))

    def _text(self, meaning: str, changes: list[Change]) -> str:
        cures = [
            " with ".join(f"{name}={value!r}" for name, value in new.items())
            for change in changes
            if (new := self._new_part(change))
        ]
        if not cures:
            return f"{meaning} No option of this model allows for that, so report it with the fit."
        return f"{meaning} Try {'; or '.join(dict.fromkeys(cures))}."

    def _new_part(self, change: Change) -> Change:
        new = {name: own for name, own in (change or {}).items() if own != self._options[name]}
        try:
            with_options(self._model, new)
        except InputError:
            return None
        return new

    # Changes

    def _added(self, parameter: str | None, term: str | None) -> Change:
        if term is None or parameter not in self._problem.designs or parameter not in self._options:
            return None
        terms = self._options[parameter].strip(" ~")
        if term.replace(" ", "") in terms.replace(" ", ""):
            return None
        return {parameter: f"~ {term}" if terms == "1" else f"~ {terms} + {term}"}

    def _mixture(self, name: str) -> Change:
        """Under reshuffle it would hold for the first period alone."""
        is_reshuffled = self._dynamics.redraws and self._periods > 1
        return {"mixture": name} | ({"dynamics": "stacked"} if is_reshuffled else {})

    def _by_count(self) -> Change:
        is_repeated = self._problem.counts.occasions > 1 and not self._protocol.cells_are_exclusive
        return self._added(self._by_visit, "(1 | site:period:visit)" if is_repeated else None)

    def _variable_gains(self) -> Change:
        return None if self._dynamics.redraws else {"gains": "negbin"}

    def dispersion(self) -> list[Change]:
        by_site = (self._added(name, self._by_site) for name in ("lam", self._detection))
        return [self._mixture("negbin"), *by_site, self._variable_gains()]

    def zeros(self) -> list[Change]:
        zip_, dynamics = self._mixture("zip"), self._dynamics
        if dynamics.survives and dynamics.parents == "none":
            # Arrivals would fill the empty sites.
            zip_ = {"mixture": "zip", "dynamics": "autoreg"}
        is_revisited = dynamics.closed and self._periods > 1 and self._model.phi is None
        return [zip_, self._mixture("negbin"), {"phi": "~ 1"} if is_revisited else None]

    def outlying_counts(self) -> list[Change]:
        return [self._by_count(), self._mixture("negbin"), self._variable_gains()]

    def outlying_sites(self) -> list[Change]:
        return [self._added(name, self._by_site) for name in ("lam", "gamma")]

    def periods(self) -> list[Change]:
        """Effects of the period on detection would pass the check too, and flatten the totals."""
        term = "factor(period)" if self._periods < _FEWEST_LEVELS else "(1 | period)"
        if (by_period := self._added("lam", term)) and not self._dynamics.redraws:
            by_period = {**by_period, "dynamics": "stacked"}
        is_rate = "gamma" in self._problem.designs
        return [self._added("gamma", term) if is_rate else by_period]

    def repeat_visits(self) -> list[Change]:
        return [self._added(self._by_visit, "factor(visit)"), self._by_count()]

    def cells(self) -> list[Change]:
        """An effect for each occasion is identified only if there are more cells than occasions."""
        counts = self._problem.counts
        is_line = counts.occasions > 2 and counts.visits.dtype.kind in "iuf"
        has_spare = counts.y.shape[2] > counts.occasions > 1 and self._protocol.transect is None
        term = "factor(occasion)" if has_spare else "occasion" if is_line else None
        return [*self._protocol.alternatives, self._added(self._by_visit, term)]

    def dynamics(self) -> list[Change]:
        if self._dynamics.redraws:
            linked = None if self._problem.structure.lam_by_period else {"dynamics": "constant"}
            return [self._added("lam", self._by_site), linked]
        other = "autoreg" if self._dynamics.name == "constant" else "constant"
        return [{"dynamics": other}, self._variable_gains(), self._added("gamma", self._by_site)]


_CHECKS: dict[str, tuple[str, Callable[[Adviser], list[Change]]]] = {
    "dispersion": (
        "Extra variation makes intervals too narrow, and can bias abundance either way. A "
        "covariate may be missing.",
        Adviser.dispersion,
    ),
    "zeros": (
        "Some sites may be unsuitable, or animals away. Detection is then misjudged, and abundance "
        "with it. A covariate of habitat may be missing.",
        Adviser.zeros,
    ),
    "outlying counts": (
        "One such count can pull detection down and abundance up. Look for a slip or a passing "
        "flock there first.",
        Adviser.outlying_counts,
    ),
    "outlying sites": (
        "That site may sway every estimate. Check its records, and fit again without it.",
        Adviser.outlying_sites,
    ),
    "totals by period": (
        "The fit misses good and bad periods, so the trend and its interval are unreliable. Put "
        "them on detection only if the method changed, since that flattens the totals.",
        Adviser.periods,
    ),
    "repeat visits": (
        "Visits that disagree are read as low detection, which inflates abundance. The periods "
        "may be too long, or a covariate of the visit missing.",
        Adviser.repeat_visits,
    ),
    "shares of the cells": (
        "The protocol does not describe how detections divide, so detection and abundance are "
        "biased.",
        Adviser.cells,
    ),
    "dynamics": (
        "The model misses how a site's counts follow from its earlier ones, so the rates may be "
        "far out, and detection with them.",
        Adviser.dynamics,
    ),
}
