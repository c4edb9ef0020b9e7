"""The `jaxnmix` command. Nothing heavy is imported until the arguments have been accepted."""

import argparse
import contextlib
import gc
import importlib
import os
import re
import sys
from collections.abc import Sequence
from types import ModuleType

from jaxnmix import cache
from jaxnmix.cli import console, interrupts
from jaxnmix.cli.parser import UsageError, parse
from jaxnmix.errors import InputError
from jaxnmix.garbage import importing_for_good

__all__ = ["main"]

# The last is what a shell reports of a program that wrote to a closed pipe.
_FAILED, _USAGE, _BROKEN_PIPE = 1, 2, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status.

    With no `argv`, the command has the process to itself, so it also sets up Ctrl-C.
    """
    if argv is None:
        interrupts.exit_on_interrupt()
        console.tolerate_any_encoding()
    try:
        with console.warnings_as_lines():
            _run(parse(sys.argv[1:] if argv is None else argv), owns_process=argv is None)
    except UsageError as error:
        console.tell("error", str(error))
        return _USAGE
    except BrokenPipeError:
        console.discard_output()
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("JAXNMIX_TRACEBACK"):
            raise
        for line in _explanation(error):
            console.tell("error", line)
        return _FAILED
    return 0


def _run(args: argparse.Namespace, owns_process: bool) -> None:
    with cache.switched_off() if args.no_cache else contextlib.nullcontext():
        if not owns_process:
            _command(args.command).run(args)
            return
        with importing_for_good():
            command = _command(args.command)
        command.run(args)
        # What is frozen is not searched for garbage at exit.
        gc.freeze()


def _command(name: str) -> ModuleType:
    return importlib.import_module(f"jaxnmix.cli.commands.{name}")


def _explanation(error: Exception) -> list[str]:
    """One line, or one for each of a file's faults."""
    if isinstance(error, InputError):
        return [console.with_flags(line) for line in re.split(r"\n(?=\d+\. )", str(error))]
    if isinstance(error, MemoryError):
        return ["There is not enough memory. Try fewer sites, a smaller --K, or --method mvn."]
    if isinstance(error, OSError):
        return [str(error)]
    return [
        f"Unexpected {type(error).__name__}: {str(error)[:300]}. This is a fault in jaxnmix. "
        "Set JAXNMIX_TRACEBACK=1 to see where it arose."
    ]
