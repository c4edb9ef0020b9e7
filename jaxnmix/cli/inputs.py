"""The counts and the model that a command's options describe."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from jaxnmix.cli import console, options
from jaxnmix.cli.options import Option, flag
from jaxnmix.core.protocols.capture import Capture
from jaxnmix.core.protocols.multinomial import Removal
from jaxnmix.data.counts import Counts
from jaxnmix.data.files.read import read_captures, read_counts
from jaxnmix.errors import InputError, warn
from jaxnmix.model.model import Model
from jaxnmix.results.fit import Fit, estimate_of, load


def given(args: Namespace, wanted: Iterable[Option]) -> dict[str, Any]:
    """The values of those options that the user gave."""
    found = {option.name: getattr(args, option.name, None) for option in wanted}
    return {name: value for name, value in found.items() if value is not None}


def refuse(args: Namespace, unwanted: Iterable[Option], reason: str) -> None:
    for name in given(args, unwanted):
        raise InputError(f"{flag(name)} {reason}. Remove it.")


def named_values(name: str, pairs: list[tuple[str, Any]] | None) -> dict[str, Any] | None:
    if pairs is None:
        return None
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{flag(name)} names a parameter twice. Give each one once.")
    return dict(pairs)


def check_seed(args: Namespace, name: str) -> None:
    """Before the fit, since the option that needs a seed is acted on only after it."""
    if (args.seed is None) != (getattr(args, name) is None):
        raise InputError(
            f"{flag(name)} and --seed go together. Give both, such as --seed 1, or neither."
        )


def loaded(args: Namespace, path: str) -> Fit:
    if args.file is not None:
        raise InputError("A saved fit holds its own counts. Give either FILE or --load.")
    fitting = (*options.READING, *options.MODEL, *options.SEARCH, options.START)
    refuse(args, fitting, "cannot change a saved fit")
    result = load(path)
    for warning in estimate_of(result).warnings:
        warn(warning)
    return result


def counts_from(args: Namespace) -> Counts:
    """Read the file, and tell the user how it was read."""
    if args.file is None:
        raise InputError(f"Give the file of counts, as in: jaxnmix {args.command} survey.csv")
    chosen = given(args, (*options.COLUMNS, *options.STYLE))
    if _has_animal_rows(args):
        refuse(args, options.COUNT_ROWS, "does not apply to a file with a row for each animal")
        chosen |= given(args, options.ANIMAL_ROWS) | {"protocol": args.protocol}
        read: Any = read_captures
    else:
        refuse(args, options.ANIMAL_ROWS, "applies only to a file with a row for each animal")
        chosen |= given(args, options.COUNT_ROWS)
        read = read_counts
    for name in ("site", "count", "history"):
        # One name may be the stem of several columns, which a list of one may not.
        if isinstance(chosen.get(name), list) and len(chosen[name]) == 1:
            chosen[name] = chosen[name][0]
    if args.select:
        chosen["select"] = {c: [v for name, v in args.select if name == c] for c, _ in args.select}
    counts = read(args.file, **chosen)
    for note in counts.notes:
        if note not in console.warned:
            console.tell("note", console.with_flags(note))
    return counts


def _has_animal_rows(args: Namespace) -> bool:
    if args.rows not in (None, "counts", "animals"):
        raise InputError(f"--rows is counts or animals, not {args.rows!r}.")
    implied = args.protocol == "capture" or bool(given(args, options.ANIMAL_ROWS))
    animals = implied if args.rows is None else args.rows == "animals"
    if animals and args.protocol is None:
        raise InputError(
            "A file with a row for each animal needs --protocol: capture, double, removal or "
            "dependent_double."
        )
    if animals and args.rows is None and args.sites is None and args.sites_sheet is None:
        raise InputError(
            "A file with a row for each animal needs --sites, a table of every site that was "
            "surveyed. For a file with the count of each history, give --rows counts."
        )
    return animals


def model_from(args: Namespace) -> Model:
    fields = given(args, (*options.FORMULAS, *options.PARTS))
    return Model(**fields, protocol=protocol_from(args), fix=named_values("fix", args.fix))


def protocol_from(args: Namespace) -> str | Capture | Removal:
    capture = given(args, options.CAPTURE)
    if args.protocol != "capture":
        refuse(args, options.CAPTURE, "applies only with --protocol capture")
    if args.protocol != "removal":
        refuse(args, [options.LENGTHS], "applies only with --protocol removal")
    if capture:
        return Capture(**capture)
    return Removal(args.lengths) if args.lengths else args.protocol or "count"
