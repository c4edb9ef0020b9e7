"""`jaxnmix simulate`."""

from argparse import Namespace

import pandas as pd

from jaxnmix.cli import console, inputs, interrupts, outputs
from jaxnmix.errors import InputError
from jaxnmix.inference.simulation import Simulation, simulate
from jaxnmix.results.output import write_text


def run(args: Namespace) -> None:
    inputs.require_seed(args)
    outputs.check_outputs(args, "output")
    drawn = _simulation(args)
    table = _table(drawn, with_truth=args.truth or args.json)
    if args.output is not None:
        text = outputs.csv_text(table if args.truth else _table(drawn, with_truth=False))
        with interrupts.writing:
            write_text(args.output, text)
    if args.json:
        outputs.show_json({"seed": args.seed, "counts": table})
    elif args.output is None:
        console.show_data(outputs.csv_text(table))


def _simulation(args: Namespace) -> Simulation:
    if args.load is not None:
        if args.params or args.shape:
            raise InputError("A saved fit has its own --params and --shape. Remove them.")
        return inputs.loaded(args, args.load).simulate(seed=args.seed)
    return simulate(*inputs.assumed(args), seed=args.seed)


def _table(drawn: Simulation, with_truth: bool) -> pd.DataFrame:
    table = drawn.counts.to_frame().astype({"count": "Int64"})
    if not with_truth:
        return table
    truth = drawn.abundance.ravel().repeat(drawn.counts.y.shape[2])
    return table.assign(true_abundance=pd.array(truth, "Int64"))
