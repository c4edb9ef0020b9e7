"""`jaxnmix simulate`."""

from argparse import Namespace

import pandas as pd

from jaxnmix.cli import console, inputs, interrupts, options, outputs, reading
from jaxnmix.errors import InputError
from jaxnmix.inference.simulation import Simulation, simulate
from jaxnmix.model.model import specification
from jaxnmix.results.output import write_text


def run(args: Namespace) -> None:
    if args.seed is None:
        raise InputError("Give --seed, such as --seed 1, so that the draw can be repeated.")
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
    if (args.file is None) == (args.shape is None):
        raise InputError("Give one design: a FILE of counts, --shape 50,5,3 or --load FIT.")
    if args.shape is not None:
        options.refuse(args, options.READING, "applies only to a FILE")
    model, params = inputs.model_from(args), inputs.named_values("params", args.params) or {}
    if absent := [name for name in specification(model).formulas if name not in params]:
        raise InputError(
            f"Give values for {', '.join(absent)}: on the natural scale with --fix NAME=VALUE, or "
            "as link-scale coefficients with --params NAME=A,B."
        )
    return simulate(model, params, args.shape or reading.counts_from(args), seed=args.seed)


def _table(drawn: Simulation, with_truth: bool) -> pd.DataFrame:
    table = drawn.counts.to_frame().astype({"count": "Int64"})
    if not with_truth:
        return table
    truth = drawn.abundance.ravel().repeat(drawn.counts.y.shape[2])
    return table.assign(true_abundance=pd.array(truth, "Int64"))
