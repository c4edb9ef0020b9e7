"""The text of an option as the value that Python takes."""

import json
import os
from argparse import ArgumentTypeError
from typing import Any


def number_or_word(text: str) -> int | float | str:
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return text


def natural(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in words(text)]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 2,3,5") from None


def separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


def named_file(text: str) -> tuple[str | None, str]:
    """elev=elev.tif, or a file alone."""
    return pair(text) if "=" in text and not os.path.exists(text) else (None, text)


def fixed(text: str) -> list[tuple[str, float]]:
    """gamma=0,omega=1"""
    try:
        return [(name, float(value)) for name, value in map(pair, words(text))]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} needs a number for each name, as in omega=1") from None


def coefficients(text: str) -> list[tuple[str, list[float]]]:
    """lam=1.5,-0.2, or a JSON object such as the `params` that --json prints."""
    if not text.lstrip().startswith("{"):
        name, value = pair(text)
        return [(name, numbers(value))]
    try:
        return [(name, _floats(value)) for name, value in json.loads(text).items()]
    except (TypeError, ValueError):
        raise ArgumentTypeError(f'{text!r} is not JSON such as {{"lam": [1.5, -0.2]}}') from None


def _floats(value: Any) -> list[float]:
    return [float(item) for item in (value if isinstance(value, list) else [value])]


def shape(text: str) -> tuple[int, ...]:
    if len(words(text)) not in (2, 3):
        raise ArgumentTypeError(f"{text!r} is not sites, periods and visits, such as 50,5,3")
    return tuple(map(positive, words(text)))


def sizes(text: str) -> tuple[str, list[int]]:
    """sites=50,100"""
    name, value = pair(text)
    return name, list(map(positive, words(value)))
