"""Results on standard output, and one-line messages on standard error."""

import ast
import errno
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jaxnmix.cli.options import KEYWORDS, flag
from jaxnmix.errors import JaxnmixWarning

_TEXT = r"""'[^']*'|"[^"]*\""""
_LITERAL = rf"True\b|False\b|-?\d+\b|{_TEXT}|\[(?:{_TEXT}|[^]])*]|{{(?:{_TEXT}|[^}}])*}}"
# Quoted text is matched too, so that a label which happens to hold "count=" is passed over.
_KEYWORD = re.compile(rf"(?<!\w)(?:{_TEXT})|(?<![\w-])({'|'.join(KEYWORDS)})=(?!=)({_LITERAL})?")
# A label could otherwise move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

# The line that was printed for each warning of this command, by its message.
warned: dict[str, str] = {}


def with_flags(message: str) -> str:
    """A message of the library's, with options such as dayfirst=True written as flags."""

    def as_flag(match: re.Match[str]) -> str:
        name, literal = match.groups()
        if name is None or literal is None:
            return flag(name) if name else match[0]
        try:
            return _flags(name, ast.literal_eval(literal))
        except (SyntaxError, ValueError):
            return f"{flag(name)} {literal}"

    return _KEYWORD.sub(as_flag, message)


def _flags(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag(name if value else f"no_{name}")
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    values = value if isinstance(value, list) else [value]
    # argparse takes a word with a leading dash for another flag, unless it is a number.
    joints = ("=" if re.fullmatch(r"-(?![\d.]+$).+", str(item)) else " " for item in values)
    pairs = zip(joints, values, strict=True)
    return " ".join(f"{flag(name)}{joint}{_quoted(str(item))}" for joint, item in pairs)


def _quoted(word: str) -> str:
    """One argument for this platform's shell. On Windows, cmd knows only double quotes."""
    if sys.platform != "win32":
        return shlex.quote(word)
    if re.fullmatch(r"[\w.=/:+-]+", word):
        return word
    # Backslashes escape only a quote that follows them.
    return '"' + re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""') + '"'


def show(text: str) -> None:
    with _naming_closed_pipe():
        print(_CONTROL.sub("?", text), flush=True)


def show_data(text: str) -> None:
    """Data are UTF-8 whatever the code page, so that a file of them reads back the same."""
    if not isinstance(sys.stdout, io.TextIOWrapper):
        show(text.removesuffix("\n"))
        return
    with _naming_closed_pipe():
        sys.stdout.flush()
        sys.stdout.buffer.write(_CONTROL.sub("?", text).encode(errors="replace"))
        sys.stdout.buffer.flush()


@contextmanager
def _naming_closed_pipe() -> Iterator[None]:
    """Windows calls a write to a closed pipe an invalid argument."""
    try:
        yield
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise


def tell(kind: str, message: str) -> None:
    # The results matter more than a message that nobody is reading.
    with suppress(OSError):
        if sys.stderr is not None:
            line = _CONTROL.sub("?", " ".join(message.splitlines()))
            print(f"{kind}: {line}", file=sys.stderr, flush=True)


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Print each distinct warning once, without Python's file name and source line."""
    warned.clear()

    def print_line(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if (text := str(message)) not in warned:
            tell(category.__name__, with_flags(text))
            warned[text] = f"{category.__name__}: {with_flags(text)}"

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxnmixWarning)
        warnings.showwarning = print_line
        yield


def tolerate_any_encoding() -> None:
    """A label that the terminal cannot show must not lose a finished fit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def discard_output() -> None:
    """After a broken pipe, Python's last flush would complain again."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
