"""The options that the commands share. Each has the name of its Python argument."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

from jaxnmix.cli import values
from jaxnmix.errors import InputError


class Option(NamedTuple):
    name: str
    metavar: str
    help: str
    convert: Callable[[str], Any] = str
    # "many" may be repeated, and "lists" joins the lists of its repeats. A "flag" takes no value,
    # and a "formula" is a flag that may take one.
    form: Literal["one", "many", "lists", "flag", "formula"] = "one"
    # Help for a --no- form that passes False.
    without: str | None = None


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(args: Namespace, wanted: Iterable[Option]) -> dict[str, Any]:
    """The values of those options that the user gave."""
    found = {option.name: getattr(args, option.name, None) for option in wanted}
    return {name: value for name, value in found.items() if value is not None}


def refuse(args: Namespace, unwanted: Iterable[Option], reason: str) -> None:
    for name in given(args, unwanted):
        raise InputError(f"{flag(name)} {reason}. Remove it.")


COLUMNS = (
    Option("site", "COLUMN", "names the sites; repeat it if several do", form="many",
           without="each row is a site"),
    Option("count", "COLUMN", "the counts, or the stem of numbered columns; may be repeated",
           form="many"),
    Option("period", "COLUMN", "holds the periods, such as years", without="there is one period"),
    Option("sites", "FILE", "a table with a row for each site, and its covariates"),
)  # fmt: skip

SURVEYS = (
    Option("visit", "COLUMN", "numbers the visits in a period", without="no column does"),
    Option("period_length", "DAYS", "groups days or dates into periods: a number, month or year",
           values.number_or_word),
    Option("time", "COLUMN", "whole-number times, where a period's time differs between sites"),
    Option("periods", "A,B", "the periods to keep", values.words, "lists"),
    Option("surveyed", "COLUMN", "in the table of sites, marks the surveys that took place"),
    Option("surveys", "FILE", "with rows to add up, a table of the surveys that took place"),
    Option("surveys_sheet", "NAME", "the workbook's sheet of surveys"),
)  # fmt: skip

COUNT_ROWS = (
    Option("across", "WHAT", "what several columns of counts are: visits, periods or sites, or "
           "with two numbers in each name, periods,visits or visits,periods"),
    Option("n_periods", "N", "the periods that the columns of counts divide into", values.positive),
)  # fmt: skip

ANIMAL_ROWS = (
    Option("history", "COLUMN", "histories such as 011, or a stem of 0/1 columns; may be repeated",
           form="many"),
    Option("first", "COLUMN", "the pass that first found each animal"),
    Option("occasions", "N", "the number of occasions or passes", values.positive),
)  # fmt: skip

DISTANCE_ROWS = (
    Option("truncation", "X", "in place of --breaks, the farthest distance to keep, or the nearest "
           "and the farthest; implies --protocol distance", values.numbers),
    Option("distance", "COLUMN", "each detection's measured distance"),
    Option("band", "COLUMN", "each detection's band, such as 2 or 25-50"),
    Option("interval", "COLUMN", "the time interval of each first detection, such as 2 or 3-5"),
    Option("size", "COLUMN", "the size of each group", without="there are no groups"),
)  # fmt: skip
ROWS = Option(
    "rows",
    "WHAT",
    "counts, sum (add up each visit's rows) or animals; by default counts, or animals with "
    "--protocol capture or an option below",
)

STYLE = (
    Option("select", "COLUMN=VALUE", "keeps these rows; may be repeated", values.pair, "many"),
    Option("ignore", "COLUMN", "leaves a column out; may be repeated", form="many"),
    Option("factors", "COLUMN", "labels that look like numbers; may be repeated", form="many"),
    Option("blank", "MEANING", "what a blank count means: zero or missed"),
    Option("missing", "TEXT", "also marks a missing value; may be repeated", form="many"),
    Option("decimal", "MARK", "the decimal mark, . or ,"),
    Option("dayfirst", "", "03/05/2012 is in May", form="flag", without="it is in March"),
    Option("ignore_case", "", "labels that differ only in case are the same", form="flag",
           without="they are different"),
    Option("encoding", "NAME", "of a text file, such as cp1252"),
    Option("separator", "MARK", "of a text file, such as ; or tab", values.separator),
    Option("sheet", "NAME", "the workbook's sheet of counts"),
    Option("sites_sheet", "NAME", "the workbook's sheet of sites"),
)  # fmt: skip

FORMULAS = (
    Option("lam", "FORMULA", 'abundance at the start, such as "~ elev"'),
    Option("gamma", "FORMULA", "recruitment or growth"),
    Option("omega", "FORMULA", "survival, or equilibrium abundance"),
    Option("p", "FORMULA", "detection"),
    Option("iota", "FORMULA", "turns on immigration"),
    Option("phi", "FORMULA", "turns on temporary emigration"),
)

PARTS = (
    Option("mixture", "NAME", "poisson (default), negbin or zip"),
    Option("dynamics", "NAME", "constant (default), closed, autoreg, power, survivor, notrend, "
           "reshuffle, stacked, trend, ricker or gompertz"),
    Option("gains", "NAME", "poisson (default) or negbin"),
)  # fmt: skip

PROTOCOL = Option(
    "protocol",
    "NAME",
    "count (default), presence, removal, double, dependent_double, capture or distance",
)

CAPTURE = (
    Option("behavior", "FORMULA", "capture changes the chance of recapture", form="formula"),
    Option("heterogeneity", "FORMULA", "animals differ in their chance of capture", form="formula"),
)

REMOVAL = (
    Option("lengths", "A,B", "the lengths of removal passes", values.numbers),
    Option("missing_passes", "HOW", "a removal pass with no count was skipped, or its tally lost"),
)
DISTANCE = (
    Option(
        "breaks",
        "A,B,C",
        "the ends of the distance bands; implies --protocol distance",
        values.numbers,
    ),
    Option("survey", "NAME", "line (default) or point"),
    Option("key", "NAME", "halfnormal (default), exponential, hazard or uniform"),
    Option("scale", "FORMULA", "the scale of the detection function"),
    Option("shape_formula", "FORMULA", "the shape of the hazard function"),
    Option("intervals", "A,B", "the lengths of the time intervals", values.numbers),
    Option("length", "X", "a line's length, or the column that holds it", values.number_or_word),
    Option("unit", "NAME", "of the distances: m (default), km, cm, ft, mi or nmi"),
    Option("length_unit", "NAME", "of the length, if that is another"),
    Option(
        "effort", "X", "the times that a site was surveyed, or their column", values.number_or_word
    ),
)
FIX = Option("fix", "NAME=VALUE", "a natural-scale value; may be repeated", values.fixed, "lists")

SEARCH = (
    Option("K", "N", "the largest abundance in the sums; chosen by default", values.positive),
    Option("method", "NAME", "exact (default), asymptotic or mvn"),
    Option("integration", "NAME", "of random effects: quadrature or laplace; chosen by default"),
)

START = Option(
    "start", "NAME=A,B", "link-scale starting values; may be repeated", values.coefficients, "lists"
)

READING = (*COLUMNS, *SURVEYS, *COUNT_ROWS, ROWS, *ANIMAL_ROWS, *DISTANCE_ROWS, *STYLE)
MODEL = (*FORMULAS, *PARTS, PROTOCOL, *CAPTURE, *REMOVAL, *DISTANCE, FIX)

# The Python arguments that a message may name.
GRID = (
    Option("grid", "[NAME=]FILE", "a file with a row for each cell, or a covariate's GeoTIFF; "
           "repeat it for each", values.named_file, "many"),
    Option("weights", "X", "how many sites each cell stands for: a number or a column",
           values.number_or_word),
    Option("area", "X", "or for a distance survey, each cell's area", values.number_or_word),
    Option("grid_by", "COLUMN", "also print the totals for each value of this column"),
    Option("x", "COLUMN", "the cells' first coordinate"),
    Option("y", "COLUMN", "their second"),
    Option("write_grid", "TIF", "write each cell's abundance to this GeoTIFF"),
    Option("crs", "NAME", "its projection, such as EPSG:32617, unless the rasters have one"),
)  # fmt: skip

KEYWORDS = tuple(option.name for option in (*READING, *MODEL, *SEARCH, START))
KEYWORDS += ("simulate", "seed", "n", "c_hat", "by", "area_unit", "size_bias")
KEYWORDS += ("weights", "area", "x", "y", "crs")
