"""The commands, their options and their help."""

import argparse
import difflib
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from jaxnmix.cli import options, values
from jaxnmix.cli.options import Option, flag

_SEED = Option("seed", "N", "the seed for random numbers", values.natural)
_LOAD = Option("load", "FIT", "a saved fit, in place of FILE and a model")
_JSON = Option("json", "", "print one JSON object in place of the text", form="flag")

_FIT = (
    Option("abundance", "", "also print total abundance and trend by period", form="flag"),
    Option("goodness_of_fit", "N", "test the fit on N simulated data sets", values.positive),
    _SEED,
    Option("no_check", "", "do not test whether the model fits the counts", form="flag"),
    Option("by", "COLUMN", "fit each species that this column names, or each --count column"),
    Option("community", "COLUMN", "the same species in one model, with species as a covariate"),
    Option("area_unit", "NAME", "of densities and of the file's Area: ha, km2, m2 or nmi2"),
    Option("size_bias", "", "correct for large groups being seen further off", form="flag"),
    Option("save", "FIT", "save the fit to this file"),
    Option("report", "HTML", "write a report with plots to this file"),
    _LOAD,
)
_CLOSURE = (
    Option("simulate", "N", "take the p-value from N simulated data sets", values.positive),
    _SEED,
)
_COMPARE = (
    Option("criterion", "NAME", "AIC (default), AICc, BIC, QAIC or QAICc"),
    Option("c_hat", "X", "overdispersion, for QAIC", float),
    Option("n", "N", "the sample size in AICc and BIC; by default the sites", values.positive),
    _LOAD._replace(help="a saved fit, in place of FILE and models; repeat it", form="many"),
)
_SIMULATE = (
    Option("params", "NAME=A,B", "link-scale coefficients; may be repeated", values.coefficients,
           "lists"),
    Option("shape", "S,T,V", "sites, periods and visits or cells, in place of FILE", values.shape),
    _SEED._replace(help="the seed for random numbers (required)"),
    Option("truth", "", "add the true abundance, as a column true_abundance", form="flag"),
    Option("output", "CSV", "write to this file, and not to standard output"),
    _LOAD,
)  # fmt: skip

_POWER = (
    *_SIMULATE[:3],
    Option("n", "N", "simulated surveys for each design; 200 by default", values.positive),
    Option("decline", "X", "the share by which the total falls over the study, such as 0.3", float),
    Option(
        "grid",
        "AXIS=A,B",
        "numbers of sites, visits or years to try; may be repeated",
        values.sizes,
        "many",
    ),
    Option("plot", "FILE", "draw power across the grid, as .png, .pdf or .svg"),
    _LOAD._replace(help="a pilot fit, in place of FILE and a model"),
)
# In a comparison these may be repeated, and every combination is fitted.
_VARIED = (
    *(option._replace(form="many") for option in options.FORMULAS),
    *(option._replace(form="lists", convert=values.words) for option in options.PARTS),
    *options.MODEL[len(options.FORMULAS) + len(options.PARTS) :],
)

_COMMANDS: dict[str, tuple[str, str, dict[str, Sequence[Option]]]] = {
    "inspect": (
        "Show how a file is read, and fit nothing.",
        "jaxnmix inspect survey.csv",
        {"survey": (options.PROTOCOL, options.DISTANCE[0])},
    ),
    "fit": (
        "Fit a model, and print its estimates.",
        'jaxnmix fit survey.csv --lam "~ elev" --p "~ wind" --report report.html',
        {
            "model": options.MODEL,
            "fitting": (*options.SEARCH, options.START),
            "results": _FIT,
            "a region": options.GRID,
        },
    ),
    "closure": (
        "Test a closed population against an open one.",
        'jaxnmix closure survey.csv --lam "~ elev" --p "~ wind"',
        {"model": options.MODEL, "fitting": options.SEARCH[:1], "results": _CLOSURE},
    ),
    "compare": (
        "Fit every combination of some model options, and rank the models.",
        'jaxnmix compare survey.csv --dynamics closed,constant --p "~ 1" --p "~ wind"',
        {"models (repeat an option)": _VARIED, "fitting": options.SEARCH, "results": _COMPARE},
    ),
    "simulate": (
        "Draw counts from a model or a saved fit, and write them as CSV.",
        "jaxnmix simulate --shape 50,5,3 --fix lam=4,gamma=1,omega=0.7,p=0.5 --seed 1",
        {"model": options.MODEL, "results": _SIMULATE},
    ),
    "power": (
        "Simulate a planned survey, for its power to detect each effect and a decline.",
        "jaxnmix power --load pilot.fit --decline 0.3 --grid sites=50,100 --seed 1",
        {"model": options.MODEL, "results": _POWER},
    ),
}
_READING = {
    "columns (obvious names need no option)": (
        *options.COLUMNS,
        *options.SURVEYS,
        *options.COUNT_ROWS,
    ),
    "rows to add up, or a row for each animal": (options.ROWS, *options.ANIMAL_ROWS),
    "a row for each detection of a distance survey": options.DISTANCE_ROWS,
    "how the file is written": options.STYLE,
}


class UsageError(Exception):
    """Arguments that cannot be parsed."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could become ambiguous with the next new option.
        super().__init__(allow_abbrev=False, formatter_class=_formatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See '{self.prog} --help'.")


def _formatter(prog: str) -> argparse.HelpFormatter:
    return argparse.RawDescriptionHelpFormatter(prog, max_help_position=28)


class _Once(argparse.Action):
    """argparse would quietly keep the last of two values."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option_string: Any = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{flag(self.dest)} is given twice")
        setattr(namespace, self.dest, self.const if self.nargs == 0 else value)


class _Repeated(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, value: Any, option_string: Any = None) -> None:
        if (earlier := getattr(namespace, self.dest)) is False:
            parser.error(f"{flag(self.dest)} contradicts {flag(f'no_{self.dest}')}")
        setattr(namespace, self.dest, [*(earlier or ()), value])


class _Version(argparse.Action):
    def __call__(self, parser: Any, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(f"jaxnmix {metadata.version('jaxnmix')}")
        parser.exit()


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxnmix",
        description="Exact, fast N-mixture models for repeated counts.",
        epilog=f"example:\n  {_COMMANDS['fit'][1]}\n\nEach command has its own --help.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    parsers = {name: _command(commands, name) for name in _COMMANDS}
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        known = [flag(name) for name in vars(args) if name not in ("command", "file")]
        nearest = difflib.get_close_matches(unknown[0].partition("=")[0], known, 1)
        hint = "Put quotes around a formula" if unknown[0][:2] != "--" else "Check its spelling"
        cure = f"Try {nearest[0]}" if nearest and unknown[0][:2] == "--" else hint
        parsers[args.command].error(f"{unknown[0]!r} is not an option here. {cure}")
    return args


def _command(commands: Any, name: str) -> argparse.ArgumentParser:
    purpose, example, groups = _COMMANDS[name]
    parser = commands.add_parser(
        name,
        prog=f"jaxnmix {name}",
        help=purpose,
        usage="%(prog)s FILE [options]",
        description=f"{purpose}\n\nexample:\n  {example}",
    )
    parser.add_argument("file", nargs="?", metavar="FILE", help="a CSV, TSV, xlsx, xls or ods file")
    _add(parser, [_JSON, Option("no_cache", "", "keep no compiled programs on disk", form="flag")])
    for title, members in (groups | _READING).items():
        _add(parser.add_argument_group(title), members)
    return parser


def _add(group: Any, members: Iterable[Option]) -> None:
    for option in members:
        names = {"dest": option.name, "help": option.help}
        valued = names | {"type": option.convert, "metavar": option.metavar}
        if option.form == "flag":
            group.add_argument(flag(option.name), action=_Once, nargs=0, const=True, **names)
        elif option.form == "formula":
            group.add_argument(flag(option.name), action=_Once, nargs="?", const=True, **valued)
        else:
            action = {"one": _Once, "many": _Repeated, "lists": "extend"}[option.form]
            group.add_argument(flag(option.name), action=action, **valued)
        if option.without:
            off = names | {"help": option.without}
            group.add_argument(flag(f"no_{option.name}"), action=_Once, nargs=0, const=False, **off)
