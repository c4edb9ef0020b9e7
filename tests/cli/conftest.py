import json
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxnmix.cli import main

SURVEY = Path(__file__).parents[2] / "examples" / "survey.csv"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty working folder with survey.csv in it, and a cache folder of its own."""
    shutil.copy(SURVEY, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for name in ("JAXNMIX_TRACEBACK", "JAXNMIX_NO_CACHE", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(line):
        return Outcome(main(shlex.split(line)), *capsys.readouterr())

    return run
