"""The model, or the saved fit, that a command's options describe."""

from argparse import Namespace
from typing import Any

from jaxnmix.cli import options
from jaxnmix.cli.options import flag, given, refuse
from jaxnmix.cli.reading import ONLY_DISTANCES, counts_from, is_distance
from jaxnmix.core.protocols import Protocol
from jaxnmix.core.protocols.capture import Capture
from jaxnmix.core.protocols.distance import Distance
from jaxnmix.core.protocols.multinomial import Removal
from jaxnmix.errors import InputError, warn
from jaxnmix.model.model import Model, specification
from jaxnmix.results.fit import Fit, estimate_of, load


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


def require_seed(args: Namespace) -> None:
    if args.seed is None:
        raise InputError("Give --seed, such as --seed 1, so that the draw can be repeated.")


def assumed(args: Namespace) -> tuple[Model, dict[str, Any], Any]:
    """A model to simulate from, its coefficients, and the design."""
    if (args.file is None) == (args.shape is None):
        raise InputError("Give one design: a FILE of counts, --shape 50,5,3 or --load FIT.")
    if args.shape is not None:
        refuse(args, options.READING, "applies only to a FILE")
    model, params = model_from(args), named_values("params", args.params) or {}
    if absent := [name for name in specification(model).formulas if name not in params]:
        raise InputError(
            f"Give values for {', '.join(absent)}: as link-scale coefficients with --params "
            "NAME=A,B, or as known values on the natural scale with --fix NAME=VALUE."
        )
    return model, params, args.shape or counts_from(args)


def model_from(args: Namespace) -> Model:
    fields = given(args, (*options.FORMULAS, *options.PARTS))
    return Model(**fields, protocol=protocol_from(args), fix=named_values("fix", args.fix))


def protocol_from(args: Namespace) -> str | Protocol:
    capture = given(args, options.CAPTURE)
    if args.protocol != "capture":
        refuse(args, options.CAPTURE, "applies only with --protocol capture")
    if args.protocol != "removal":
        refuse(args, options.REMOVAL, "applies only with --protocol removal")
    if is_distance(args):
        chosen = given(args, options.DISTANCE)
        return Distance(**{name.removesuffix("_formula"): value for name, value in chosen.items()})
    refuse(args, options.DISTANCE, ONLY_DISTANCES)
    if capture:
        return Capture(**capture)
    if args.lengths or args.missing_passes:
        return Removal(args.lengths, args.missing_passes)
    return args.protocol or "count"
