"""The table of checks, with what each failure means and what to try."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from jaxnmix.estimation.estimate import Estimate
from jaxnmix.inference.checks.advice import Adviser
from jaxnmix.inference.simulation import generator
from jaxnmix.model.model import Model

# The chance that a true model fails any check, and the covariates' part of it.
_SIZE, _COVARIATES_SHARE = 0.05, 0.25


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
        failed = self._failed.index
        return f"The model FAILED {len(failed)} of {len(self.table)} checks: {', '.join(failed)}."

    @property
    def failures(self) -> tuple[str, ...]:
        """What each failed check saw, what that means, and what to try."""
        rows = self._failed.itertuples()
        return tuple(f"{r.Index[0].upper()}{r.Index[1:]}: {r.finding}. {r.advice}" for r in rows)

    @property
    def _failed(self) -> pd.DataFrame:
        """Those rows, with one label each. In a community it names the species too."""
        rows = self.table[~self.table["passed"]]
        return (
            rows
            if rows.index.nlevels == 1
            else rows.set_axis([f"{b} of {a}" for a, b in rows.index])
        )

    def __repr__(self) -> str:
        table = self.table[["pvalue", "passed"]].to_string(float_format="{:.4f}".format)
        words = (textwrap.fill(text, 88) for text in (self.verdict, *self.failures))
        return "\n\n".join([next(words), table, *words])


def check(model: Model, estimate: Estimate, seed: int) -> Check:
    # They need SciPy, whose import would add to the time of every fit.
    from jaxnmix.inference.checks import tests
    from jaxnmix.inference.checks.one_step import one_step

    rng = generator(seed, "residuals")
    if estimate.at_limit or not estimate.converged:
        seen = "abundance ran to infinity" if estimate.at_limit else "the search stopped short"
        return _table({"convergence": (0.0, False, seen, "See the fit's warnings.")})
    residuals, adviser = one_step(estimate, rng), Adviser(model, estimate.problem)
    found = {name: test(estimate, residuals) for name, test in tests.GENERAL.items()}
    general = {name: finding for name, finding in found.items() if finding is not None}
    along = dict(tests.covariates(estimate.problem.counts, residuals))
    share, rows = 1 - _COVARIATES_SHARE * bool(along), {}
    for name, one in general.items():
        rows[name] = _row(one.pvalue, share / len(general), one.seen, adviser(name, one.is_excess))
    for name, one in along.items():
        advice = adviser.along(name)
        rows[f"along {name}"] = _row(one.pvalue, (1 - share) / len(along), one.seen, advice)
    return _table(rows)


def joined_checks(by_species: Mapping[str, Check]) -> Check:
    """The species share the chance of a false alarm."""
    table = pd.concat({name: one.table for name, one in by_species.items()}, names=["species"])
    pvalue = (table["pvalue"] * len(by_species)).clip(upper=1)
    passed = pvalue > _SIZE
    return Check(
        table.assign(pvalue=pvalue, passed=passed, advice=table["advice"].mask(passed, ""))
    )


def _row(pvalue: float, share: float, seen: str, advice: str) -> tuple[float, bool, str, str]:
    """For a check with this share of the chance of a false alarm."""
    passed = bool(pvalue > _SIZE * share)
    return min(pvalue / share, 1.0), passed, seen, "" if passed else advice


def _table(rows: dict[str, tuple[float, bool, str, str]]) -> Check:
    columns = ["pvalue", "passed", "finding", "advice"]
    return Check(pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("check"))
