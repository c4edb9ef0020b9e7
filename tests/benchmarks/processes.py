"""Whole processes, with their wall time and peak memory. This parent never imports JAX."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    result: dict


def timed(command, environment=None, **streams):
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)),
        cwd=ROOT,
        env=inherited | (environment or {}),
        stdout=subprocess.PIPE,
        **streams,
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        raise SystemExit(f"This failed: {' '.join(map(str, command))}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Run(seconds, usage.ru_maxrss * unit / 1e9, json.loads(output))


def median(runs):
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def command_line(path, options, cache):
    """`jaxnmix fit`, with its compilation cache in this folder."""
    flags = [part for name, value in options.items() for part in (f"--{name}", value)]
    command = [sys.executable, "-m", "jaxnmix", "fit", path, "--json", *flags]
    return timed(command, {"XDG_CACHE_HOME": str(cache)}, stderr=subprocess.DEVNULL)


def measure(name, *arguments, cache=None):
    """A function of `inside.py`, in a process of its own. Its cache is empty by default."""
    command = [sys.executable, "-m", "tests.benchmarks.inside", name, json.dumps(arguments)]
    with tempfile.TemporaryDirectory() as empty:
        return timed(command, {"XDG_CACHE_HOME": cache or empty})


def unmarked_command(path, options, mode):
    script = Path(__file__).with_name("unmarked.R")
    return ["Rscript", str(script), str(path), json.dumps(options), mode]


def r_version(package):
    if shutil.which("Rscript") is None:
        return None
    code = f'library(jsonlite); cat(format(packageVersion("{package}"))); library({package})'
    run = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    return None if run.returncode else run.stdout
