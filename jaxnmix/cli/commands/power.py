"""`jaxnmix power`."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from jaxnmix.cli import console, inputs, interrupts, outputs
from jaxnmix.errors import InputError
from jaxnmix.results.display import table_text
from jaxnmix.results.output import replacing
from jaxnmix.results.planning import power

_FORMATS = ("png", "pdf", "svg")


def run(args: Namespace) -> None:
    inputs.require_seed(args)
    outputs.check_outputs(args, "plot")
    if args.plot is not None and not (args.grid and Path(args.plot).suffix[1:] in _FORMATS):
        raise InputError("--plot needs a --grid, and a name that ends in .png, .pdf or .svg.")
    grid = inputs.named_values("grid", args.grid)
    settings = {"n": args.n or 200, "seed": args.seed, "decline": args.decline, "grid": grid}
    if args.load is None:
        table = power(*inputs.assumed(args), **settings)
    else:
        params = inputs.named_values("params", args.params)
        table = power(inputs.loaded(args, args.load), params, args.shape, **settings)
    if args.plot is not None:
        _write_plot(table, args.plot)
    if args.json:
        outputs.show_json({"seed": args.seed, "n": settings["n"], "power": table})
    else:
        console.show(table_text(table))


def _write_plot(table: pd.DataFrame, path: str) -> None:
    from matplotlib.figure import Figure

    from jaxnmix.results import plots

    figure = Figure(plots.canvas.SIZE, layout="constrained")
    plots.power(table, ax=figure.subplots())
    with interrupts.writing, replacing(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:], dpi=150)
