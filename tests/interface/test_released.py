"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.interface.inventory import inventory

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def accepts_the_same_calls(old, new):
    """Old arguments keep their place, kind and default, and new ones are optional."""
    if old is None or new is None:
        return old is None
    # One that was required may have gained a default.
    required = {name for name, _, default in old if default is None}
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    positional = [one for one in old if one[1] == "POSITIONAL_OR_KEYWORD"]
    added = [one for one in new if one not in old]
    return (
        new[: len(positional)] == positional
        and all(one in new for one in old)
        and all(default is not None or kind in VARIADIC for _, kind, default in added)
    )


@pytest.mark.filterwarnings("ignore::jaxnmix.JaxnmixWarning")
def test_every_released_name_argument_and_flag_remains():
    now = inventory()
    assert [name for name in RELEASED if name not in now] == []
    assert [n for n, old in RELEASED.items() if not accepts_the_same_calls(old, now[n])] == []


@pytest.mark.parametrize(
    "new",
    [
        [["b", "POSITIONAL_OR_KEYWORD", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", "2"]],
        [["a", "KEYWORD_ONLY", "1"]],
        [["b", "POSITIONAL_OR_KEYWORD", "0"], ["a", "POSITIONAL_OR_KEYWORD", "1"]],
        [["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", None]],
    ],
)
def test_a_breaking_change_is_seen(new):
    assert not accepts_the_same_calls([["a", "POSITIONAL_OR_KEYWORD", "1"]], new)
