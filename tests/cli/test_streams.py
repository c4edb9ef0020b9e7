"""What a whole process imports, and the bytes that it writes."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jaxnmix as nm
from jaxnmix.cli import console, main


def output(*arguments, **settings):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | settings
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, check=True, env=environment
    ).stdout


def test_inspect_does_not_wait_for_jax():
    script = "import sys; from jaxnmix.cli import main; main(); print('jax' in sys.modules)"
    out = output("-c", script, "inspect", "survey.csv")
    assert b"Totals by period" in out
    assert out.split()[-1] == b"False"


def test_data_are_utf8_under_any_code_page():
    Path("a.csv").write_text("site,count\nŁąka,1\nBór,0\n", encoding="utf-8")
    line = "-m jaxnmix simulate a.csv --dynamics closed --fix lam=4,p=0.5 --seed 1"
    written = output(*line.split(), PYTHONIOENCODING="cp1252")
    assert "Łąka".encode() in written
    Path("b.csv").write_bytes(written)
    assert list(nm.read_counts("b.csv").sites) == ["Łąka", "Bór"]


def test_a_closed_pipe_on_windows_still_gives_the_report(monkeypatch):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    windows = SimpleNamespace(platform="win32", stdout=ClosedPipe(), stderr=sys.stderr)
    monkeypatch.setattr(sys, "stdout", windows.stdout)
    monkeypatch.setattr(console, "sys", windows)
    assert main(["fit", "survey.csv", "--no-check", "--report", "a.html"]) == 141
    assert "Abundance" in Path("a.html").read_text()
