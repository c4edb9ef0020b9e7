import csv
import io
import re
from pathlib import Path

import pandas as pd
import pytest

import jaxnmix as nm
from jaxnmix.cli.commands.compare import candidates
from jaxnmix.cli.parser import parse

MODEL = nm.Model(lam="~ elev", p="~ wind")
SURVEY = "survey.csv --lam '~ elev' --p '~ wind'"


def test_fit_prints_results_and_tells_how_it_read_the_file(run):
    status, out, err = run(f"fit {SURVEY} --abundance")
    assert status == 0
    assert out.startswith("The model passed all 9 checks")
    summary = str(nm.fit(MODEL, nm.read_counts("survey.csv")))
    assert re.sub("Checked .*\n", "", summary) in out
    for part in ("0.6359", "elev = 949", "Total abundance", "277.9", "Trend"):
        assert part in out
    assert err.startswith("note: Read sites from 'site'")


def test_json_is_the_python_fit_and_a_saved_fit_gives_it_again(run):
    found = run(f"fit {SURVEY} --json --save a.fit").json
    fit = nm.fit(MODEL, nm.read_counts("survey.csv"))
    assert (found["loglik"], found["aic"]) == pytest.approx((fit.loglik, fit.aic))
    assert (found["K"], found["converged"], found["warnings"]) == (fit.K, True, [])
    assert found["params"]["p"] == pytest.approx(fit.params["p"])
    table = pd.DataFrame(found["abundance"]).set_index("period")
    pd.testing.assert_frame_equal(table, fit.abundance())
    assert run("fit --load a.fit --json").json == found
    start = " ".join(f"--start {k}={','.join(map(str, v))}" for k, v in found["params"].items())
    assert run(f"fit {SURVEY} --json {start}").json["loglik"] == pytest.approx(fit.loglik)


def test_a_workbook_becomes_a_report(run):
    pd.read_csv("survey.csv").to_excel("wrens.xlsx", index=False)
    line = "fit wrens.xlsx --lam ~elev --p ~wind --report r.html --goodness-of-fit 2 --seed 1"
    assert "c-hat" in run(line).out
    page = Path("r.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("wrens.xlsx", "2732.05", "c-hat"))


def test_json_has_null_for_unknown_errors_and_every_warning(run):
    Path("a.csv").write_text(
        "site,pass,count,x\n1,1,5,1\n1,2,1,1\n2,1,7,2\n2,2,2,2\n3,1,4,3\n3,2,,3\n"
    )
    outcome = run("fit a.csv --protocol removal --dynamics closed --lam '~ x + I(2*x)' --json")
    found = outcome.json
    assert (found["K"], found["coefficients"][1]["se"], found["trend"]) == (None, None, [])
    assert [text.split(":")[0] for text in found["warnings"]] == [
        "DataWarning",
        "CollinearityWarning",
    ]
    assert outcome.err.count("Give --blank zero") == outcome.err.count("are collinear") == 1


def test_a_row_for_each_animal(run):
    histories = ["011", "100", "110", "111", "001", "010", "101", "111"] * 2
    rows = "".join(f"{'AB'[n % 2]},{history}\n" for n, history in enumerate(histories))
    Path("birds.csv").write_text(f"site,history\n{rows}")
    Path("sites.csv").write_text("site\nA\nB\nC\n")
    for options, name, protocol in (
        ("--behavior", "capture", nm.Capture(behavior=True)),
        ("--rows animals --lengths 2,3,5", "removal", nm.Removal((2, 3, 5))),
    ):
        line = f"fit birds.csv --sites sites.csv --dynamics closed --protocol {name} {options}"
        counts = nm.read_captures("birds.csv", sites="sites.csv", protocol=name)
        fit = nm.fit(nm.Model(dynamics="closed", protocol=protocol), counts)
        assert run(f"{line} --no-check").out.startswith(str(fit))


def test_closure_and_compare_agree(run):
    test = run(f"closure {SURVEY} --json").json
    ranked = run(f"compare {SURVEY} --dynamics closed,constant --json").json["comparison"]
    assert [row["model"] for row in ranked] == ["constant", "closed"]
    assert test["statistic"] == pytest.approx(2 * (ranked[0]["loglik"] - ranked[1]["loglik"]))
    assert test["open"]["aic"] == pytest.approx(ranked[0]["AIC"])
    assert test["pvalue"] < 1e-10 < test["delta"]
    assert f"{test['statistic']:.1f}" in run(f"closure {SURVEY}").out


def test_saved_fits_are_compared(run):
    run(f"fit {SURVEY} --save open.fit")
    run(f"fit {SURVEY} --dynamics closed --save closed.fit")
    header, best, _ = run(
        "compare --load closed.fit --load open.fit --criterion BIC"
    ).out.splitlines()
    assert header.split() == ["model", "k", "loglik", "BIC", "delta", "weight", "converged"]
    assert best.split()[:2] == ["open.fit", "6"]


def test_a_rate_varies_only_where_the_dynamics_have_it():
    line = "compare a.csv --dynamics closed,trend --gamma ~1 --gamma ~x --mixture zip"
    assert candidates(parse(line.split())) == {
        "closed": nm.Model(dynamics="closed", mixture="zip"),
        "trend, gamma ~1": nm.Model(dynamics="trend", gamma="~1", mixture="zip"),
        "trend, gamma ~x": nm.Model(dynamics="trend", gamma="~x", mixture="zip"),
    }


def test_simulated_counts_are_pythons_and_can_be_read_back(run):
    params = {"lam": [2, -0.001], "gamma": [0], "omega": [1], "p": [1, -0.3]}
    values = '--params lam=2,-0.001 --params \'{"gamma": 0, "omega": [1], "p": [1, -0.3]}\''
    assert run(f"simulate {SURVEY} {values} --seed 3 --output new.csv").out == ""
    expected = nm.simulate(MODEL, params, nm.read_counts("survey.csv"), seed=3).counts
    pd.testing.assert_frame_equal(
        nm.read_counts("new.csv").to_frame(), expected.to_frame(), check_like=True
    )


def test_simulation_from_a_shape_shows_the_truth(run):
    line = "simulate --shape 4,3,2 --fix lam=9,gamma=1 --fix omega=0.5,p=1 --seed 1"
    table = pd.read_csv(io.StringIO(run(f"{line} --truth").out))
    assert len(table) == 24
    assert table["count"].tolist() == table["true_abundance"].tolist()
    assert run(f"{line} --json").json["counts"] == table.to_dict("records")


def test_exported_labels_are_not_spreadsheet_formulas(run):
    Path("a.csv").write_text("site,count,@kind,x\n=1+1,1,+a,-1.5\n-7,0,-b,2\n")
    out = run("simulate a.csv --dynamics closed --fix lam=1,p=0.5 --seed 1").out
    rows = sorted(csv.DictReader(io.StringIO(out)), key=lambda row: row["site"])
    cells = [(row["site"], row["'@kind"], row["x"]) for row in rows]
    assert cells == [("'=1+1", "'+a", "-1.5"), ("-7", "'-b", "2.0")]


def test_flycatcher_heterogeneity_from_the_raw_files(run, real_data):
    files = f"'{real_data}/flycatcher_birds.csv' --sites '{real_data}/flycatcher_sites.csv'"
    model = "--protocol capture --heterogeneity --dynamics closed --lam ~woody"
    found = run(f"fit {files} --periods 1 {model} --json").json
    assert found["aic"] == pytest.approx(242.3731, abs=0.01)
