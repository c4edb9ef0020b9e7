"""`jaxnmix closure`."""

from argparse import Namespace

import pandas as pd

from jaxnmix.cli import console, inputs, outputs, reading
from jaxnmix.results import display
from jaxnmix.results.hypotheses import ClosureTest, closure_test

_FIELDS = ("statistic", "delta", "pvalue", "note", "failed")


def run(args: Namespace) -> None:
    inputs.check_seed(args, "simulate")
    model, counts = inputs.model_from(args), reading.counts_from(args)
    test = closure_test(model, counts, simulate=args.simulate, seed=args.seed, K=args.K)
    if not args.json:
        console.show(_text(test))
        return
    fits = {"closed": outputs.fit_fields(test.closed), "open": outputs.fit_fields(test.open)}
    fields = {name: getattr(test, name) for name in _FIELDS}
    outputs.show_json(fields | fits | {"notes": counts.notes})


def _text(test: ClosureTest) -> str:
    fits = {"closed": test.closed, test.open.model.dynamics: test.open}
    rows = {name: (fit.loglik, fit.aic, fit.converged) for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["loglik", "AIC", "converged"])
    facts = [
        ("Likelihood ratio", display.number(test.statistic)),
        ("Weight delta", display.number(test.delta)),
        ("p-value", display.probability(test.pvalue)),
        *([("Failed replicates", str(test.failed))] if len(test.replicates) else []),
    ]
    note = f"A small p-value is evidence that the population is open. {test.note}"
    parts = display.table_text(table.rename_axis("dynamics")), display.facts_text(facts)
    return "\n\n".join([*parts, display.paragraph(console.with_flags(note))])
