"""The errors and warnings that jaxnmix raises."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe
from types import FrameType


class InputError(ValueError):
    """Data, a model or an option that cannot be used. The message names the cause and the cure."""


class JaxnmixWarning(UserWarning):
    """The base of every warning from jaxnmix."""


class DataWarning(JaxnmixWarning):
    """Some data were left out, or may not mean what they seem to."""


class ConvergenceWarning(JaxnmixWarning):
    """An optimisation stopped short of a maximum."""


class BoundaryWarning(JaxnmixWarning):
    """An estimate lies on the edge of its range, so it has no standard error."""


class SingularHessianWarning(JaxnmixWarning):
    """The likelihood is flat in some direction at the maximum."""


class CollinearityWarning(JaxnmixWarning):
    """A formula's terms repeat one another."""


class IdentifiabilityWarning(JaxnmixWarning):
    """These data cannot tell the model's parameters apart."""


class TruncationWarning(JaxnmixWarning):
    """The range of N leaves out enough probability to change the result."""


class ApproximationWarning(JaxnmixWarning):
    """An approximation is being used where it is known to be poor."""


def warn(warning: JaxnmixWarning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = _getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, and lists the choices."""
    choices = [str(choice) for choice in known]
    if not choices:
        return "There are none to choose from."
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    more = ", …" if len(choices) > 20 else ""
    return f"{hint}Choose from: {', '.join(choices[:20])}{more}."
