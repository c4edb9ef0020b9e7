"""The example scripts run, and print the published figures."""

import re
import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
SCRIPTS = [
    "robin",
    "mallard_closure",
    "flycatcher",
    "dail_madsen_simulation",
    "closure_study",
    "verdict_study",
    "random_effects_study",
    "distance_sampling",
    "check_study",
    "landscape_study",
    "simulate_monitoring",
    "tutorial_figures",
]


@pytest.fixture
def run(monkeypatch, capsys):
    def output(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"{script}.py"), run_name="__main__")
        return capsys.readouterr().out

    return output


@pytest.mark.parametrize("script", SCRIPTS)
def test_help(run, capsys, script):
    with pytest.raises(SystemExit, match="0"):
        run(script, "--help")
    assert capsys.readouterr().out.startswith("usage:")


def test_the_tutorial_has_its_simulated_survey_and_truth(run, tmp_path):
    text = run("simulate_monitoring", tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == (EXAMPLES / "monitoring.csv").read_text()
    truth = [int(number) for number in re.findall(r"^20\d\d +(\d+)$", text, re.MULTILINE)]
    assert f"truth = {truth}" in (EXAMPLES.parent / "docs" / "tutorial.md").read_text("utf-8")


def test_robin(run, real_data):
    options = "--dynamics closed constant --detection constant --replicates 20".split()  # noqa: SIM905
    text = run("robin", real_data, *options)
    assert re.search(r"constant, poisson, p constant +4 +-376.24 +760.49 .* 115.32 +86.82", text)
    assert "p = 0.123" in text


def test_mallard(run, real_data):
    text = run("mallard_closure", real_data)
    for figure in ("-230.67337", "-230.26299", "gamma = 0.0147", "omega = 1.0000"):
        assert figure in text
    assert re.search(r"statistic = 0.82[01]\d, delta = 0.231, p = 0.336", text)


def test_flycatcher(run, real_data):
    text = run("flycatcher", real_data)
    for aic in ("258.2382", "245.9301", "261.0961", "260.0599", "242.3731", "592.3521"):
        assert aic in text
    assert re.search(r"Mb capture .* \(0.649, 0.885\)\nMb recapture .* \(0.729, 0.889\)", text)


def test_simulation_study(run):
    text = run(
        "dail_madsen_simulation", "--replicates", 2, "--rows", 3, "--sites", 30, "--periods", 4
    )
    assert re.search(r"lambda = 2, p = 0.5\n.*RMSE.*\n.*\nAIC +Gen +-?\d", text)


def test_closure_study(run):
    text = run("closure_study", "--closed", 2, "--open", 1, "--sites", 30, "--periods", 4)
    assert re.search(r"p<0.05.*\n +0 +1 +2 ", text)


def test_distance_sampling(run):
    truth, *_, lower, upper = re.search(
        r"is (\S+) in truth\n.*\n.*\n1 +(\S+) +(\S+) +(\S+) +(\S+)", run("distance_sampling")
    ).groups()
    assert float(lower) < float(truth) < float(upper)
