"""The table of checks, with what each failure means and what to try."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.simulation import generator

# The chance that a true model fails any check, and the covariates' part of it.
_SIZE, _COVARIATES_SHARE = 0.05, 0.25

_ADVICE = {
    "dispersion": (
        "Extra variation makes intervals too narrow, and can bias abundance either way. Try "
        "mixture='negbin', more covariates, or (1 | site) on lam or on detection."
    ),
    "zeros": (
        "Some sites may be unsuitable, or animals away. Detection is then misjudged, and abundance "
        "with it. Try mixture='zip' or 'negbin', a habitat covariate, or phi."
    ),
    "outlying counts": (
        "One such count can pull detection down and abundance up. Look for a slip or a passing "
        "flock there. If such counts are real, try negbin, or (1 | site:period:visit) on p."
    ),
    "outlying sites": (
        "That site may sway every estimate. Check its records, and fit again without it, or try "
        "(1 | site)."
    ),
    "totals by period": (
        "The fit misses good and bad periods, so the trend and its interval are unreliable. "
        "Try (1 | period) or factor(period) on gamma or on detection, or other dynamics."
    ),
    "repeat visits": (
        "Visits that disagree are read as low detection, which inflates abundance, and ones that "
        "agree too well do the reverse. Try covariates of the visit or (1 | observer) on p, "
        "(1 | site:period:visit), or shorter periods."
    ),
    "shares of the cells": (
        "The protocol does not describe how detections divide, so detection and abundance are "
        "biased. Try another key, factor(occasion) on p, or covariates of detection."
    ),
    "dynamics": (
        "Survival and gains may be far out, and detection with them. Try other dynamics, "
        "gains='negbin', or (1 | site) on gamma or on detection."
    ),
}
_ALONG_NUMBERS = "Its effect is missing or has the wrong shape. Add it to a formula, or try s({})."
_ALONG_LABELS = "Its levels differ in a way that the model lacks. Add it to a formula, or (1 | {})."


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """Tests of a fit against its own counts.

    `table` has a row for each. Its `pvalue` is adjusted for their number, so that a true model
    fails any of them in at most 5% of data sets. A failed row's `advice` says what follows.
    """

    table: pd.DataFrame

    @property
    def passed(self) -> bool:
        return bool(self.table["passed"].all())

    @property
    def verdict(self) -> str:
        """One sentence."""
        if self.passed:
            return (
                f"The model passed all {len(self.table)} checks against the counts. Faults too "
                "slight to show in them can still bias abundance."
            )
        failed = self.table.index[~self.table["passed"]]
        return f"The model FAILED {len(failed)} of {len(self.table)} checks: {', '.join(failed)}."

    @property
    def failures(self) -> tuple[str, ...]:
        """What each failed check saw, what that means, and what to try."""
        rows = self.table[~self.table["passed"]].itertuples()
        return tuple(f"{row.Index.capitalize()}: {row.finding}. {row.advice}" for row in rows)

    def __repr__(self) -> str:
        table = self.table[["pvalue", "passed"]].to_string(float_format="{:.4f}".format)
        words = (textwrap.fill(text, 88) for text in (self.verdict, *self.failures))
        return "\n\n".join([next(words), table, *words])


def check(estimate: Estimate, seed: int) -> Check:
    # They need SciPy, whose import would add to the time of every fit.
    from jaxnmix.inference.checks import tests
    from jaxnmix.inference.checks.one_step import one_step

    rng = generator(seed, "residuals")
    if estimate.at_limit or not estimate.converged:
        seen = "abundance ran to infinity" if estimate.at_limit else "the search stopped short"
        return _table({"convergence": ((0.0, seen), 1.0, "See the fit's warnings.")})
    residuals = one_step(estimate, rng)
    found = {name: test(estimate, residuals) for name, test in tests.GENERAL.items()}
    general = {name: finding for name, finding in found.items() if finding is not None}
    along = dict(tests.covariates(estimate.problem.counts, residuals))
    share = 1 - _COVARIATES_SHARE * bool(along)
    rows = {name: (one, share / len(general), _ADVICE[name]) for name, one in general.items()}
    for name, one in along.items():
        advice = _ALONG_LABELS if name in estimate.problem.counts.levels else _ALONG_NUMBERS
        written = name if name.isidentifier() else f"`{name}`"
        rows[f"along {name}"] = one, (1 - share) / len(along), advice.format(written)
    return _table(rows)


def _table(rows: Mapping[str, tuple[tuple[float, str], float, str]]) -> Check:
    """Each row has a finding, its share of the chance of a false alarm, and its advice."""
    records = {}
    for name, ((pvalue, seen), share, advice) in rows.items():
        passed = bool(pvalue > _SIZE * share)
        records[name] = (min(pvalue / share, 1.0), passed, seen, "" if passed else advice)
    columns = ["pvalue", "passed", "finding", "advice"]
    return Check(pd.DataFrame.from_dict(records, "index", columns=columns).rename_axis("check"))
