"""What a whole process imports, and the bytes that it writes."""

import os
import subprocess
import sys
from pathlib import Path

import jaxnmix as nm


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
