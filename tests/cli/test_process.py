"""What only a whole process can show."""

import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from jaxnmix import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and modes")

FIT = ["fit", "survey.csv", "--dynamics", "closed"]
LISTS_IMPORTS = """
import sys
from jaxnmix.cli import main
try:
    main()
finally:
    print("imported:", *{name.partition(".")[0] for name in sys.modules})
"""
# The tests themselves may have been started with the signal ignored.
AS_ON_A_TERMINAL = """
import signal
from jaxnmix.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


def start(*arguments, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.Popen([sys.executable, *arguments], text=True, env=environment, **streams)


def imported(*arguments):
    out, err = start("-c", LISTS_IMPORTS, *arguments).communicate()
    return set(out.rpartition("imported:")[2].split()), out, err


def test_help_imports_nothing_heavy():
    modules, out, _ = imported("fit", "--help")
    assert "--dynamics" in out
    assert not modules & {"jax", "numpy", "pandas"}


def test_a_plain_fit_is_lean_and_fills_the_cache(folder, monkeypatch):
    monkeypatch.setenv("JAXNMIX_ALWAYS_COMPILE", "1")
    modules, out, err = imported(*FIT, "--no-check")
    assert "Log-likelihood" in out
    assert len(err.splitlines()) == 1
    assert "jax" in modules
    assert not modules & {"matplotlib", "scipy", "formulaic", "optax", "openpyxl", "tqdm"}
    entries = list((folder / "cache" / "jaxnmix").iterdir())
    assert entries

    # The next run finds the entries cut short, and nobody reading its output.
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    reader, writer = os.pipe()
    os.close(reader)
    process = start("-m", "jaxnmix", *FIT, "--save", "a.fit", stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == (err, 141)
    assert Path("a.fit").exists()
    assert not [entry for entry in entries if entry.exists() and entry.stat().st_size == 20]


def test_ctrl_c_ends_a_fit_cleanly(folder):
    process = start("-c", AS_ON_A_TERMINAL, "fit", "survey.csv", "--save", "a.fit", "--no-cache")
    assert process.stderr.readline().startswith("note: ")
    process.send_signal(signal.SIGINT)
    assert process.communicate() == ("", "\nInterrupted.\n")
    assert process.returncode == 130
    assert [path.name for path in folder.iterdir()] == ["survey.csv"]


@pytest.mark.parametrize(
    ("settings", "chosen"),
    [
        ({}, "cache/jaxnmix"),
        ({"JAX_COMPILATION_CACHE_DIR": "mine"}, "mine"),
        ({"JAXNMIX_NO_CACHE": "1"}, None),
        ({"XDG_CACHE_HOME": "survey.csv"}, None),
    ],
)
def test_where_the_cache_goes(folder, monkeypatch, settings, chosen):
    paths, given = {name: str(folder / value) for name, value in settings.items()}, {}
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(folder / "cache")} | paths)
    monkeypatch.setattr("jax.config.update", given.__setitem__)
    with warnings.catch_warnings():
        assert cache.enable_cache.__wrapped__() == (chosen and folder / chosen)
    assert given.get("jax_compilation_cache_dir") == (chosen and str(folder / chosen))


def test_the_cache_keeps_its_newest_entries(folder):
    for age in range(4):
        Path(f"{age}-cache").write_bytes(bytes(10))
        os.utime(f"{age}-cache", (0, 1000 - age))
    cache.prune(folder, 25)
    assert sorted(path.name for path in folder.iterdir()) == ["0-cache", "1-cache", "survey.csv"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_cache_that_others_can_write_to_is_refused(folder, monkeypatch, mode):
    (folder / "jaxnmix").mkdir()
    (folder / "jaxnmix").chmod(mode)
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(folder)})
    assert cache.enable_cache.__wrapped__() is None
    assert cache.kept("a name", lambda: 3) == 3
    assert not list((folder / "jaxnmix").iterdir())


def test_python_can_turn_the_cache_on_after_a_first_compilation(folder):
    script = (
        "import jax, jaxnmix as nm; jax.numpy.ones(2) + 1; print(nm.enable_cache());"
        "nm.fit(nm.Model(dynamics='closed'), nm.read_counts('survey.csv'))"
    )
    settings = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    settings |= {"XDG_CACHE_HOME": str(folder / "cache"), "JAXNMIX_ALWAYS_COMPILE": "1"}
    run = subprocess.run(
        [sys.executable, "-c", script], env=settings, capture_output=True, text=True
    )
    assert run.stdout.strip() == str(folder / "cache" / "jaxnmix")
    assert list((folder / "cache" / "jaxnmix").glob("jit_run-*-cache"))
