from pathlib import Path

import pandas as pd
import pytest

TABLE = """point,year,pass,count,wind,habitat,block,date
A,2012,0-5,3,1.5,wood,1,2012-05-03
A,2012,5-10,NA,,wood,1,2012-05-03
A,2013,0-5,4,,wood,X1,2013-05-01
B,2012,0-5,0,2,marsh,2,2012-05-04
B,2012,5-10,1,3,marsh,2,2012-05-04
"""


def test_the_text_shows_the_shape_the_roles_and_the_totals(run):
    Path("a.csv").write_text(TABLE)
    status, out, err = run("inspect a.csv")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    for line in (
        "Shape 2 sites × 2 periods × 2 visits",
        "Visits 0-5, 5-10",
        "Missing 4 of 8 counts",
        "point site",
        "pass visit",
        "wind visit covariate numbers 1 1.5 to 3",
        "habitat site covariate labels 0 marsh, wood",
        "block unusable numbers 1 1 to 2",
        "date period covariate dates 0 2012-05-03 to 2013-05-01",
        "2012 2 3 1 1 4 3 1",
        "2013 1 1 3 0 4 4 0",
    ):
        assert line in lines
    assert "'X1' is not a number" in err


def test_the_totals_are_those_that_pandas_finds(run):
    found = run("inspect survey.csv --ignore wind --json").json
    totals = pd.read_csv("survey.csv").groupby("year")["count"].sum()
    assert {row["period"]: row["total"] for row in found["totals"]} == totals.to_dict()
    roles = {row["column"]: row["role"] for row in found["columns"]}
    assert (found["shape"], roles["year"], roles["wind"]) == ([60, 5, 3], "period", "unused")


@pytest.mark.parametrize(
    ("options", "totals"),
    [
        ("--rows animals --blank zero --ignore history", [3]),
        ("--rows animals --protocol count --surveys sites.csv", [3]),
        ("--protocol capture --sites sites.csv", [1, 0, 2]),
        ("--rows animals --protocol removal --sites sites.csv", [2, 1]),
    ],
)
def test_animals_are_counted_or_put_in_cells_as_the_protocol_says(run, options, totals):
    Path("birds.csv").write_text("site,history\nA,01\nA,11\nB,11\n")
    Path("sites.csv").write_text("site\nA\nB\nC\n")
    assert run(f"inspect birds.csv {options} --json").json["totals"][0]["by_visit"] == totals
    assert run(f"inspect birds.csv {options}").status == 0


def test_each_fault_has_a_line(run):
    Path("a.csv").write_text("site,count\nA,-1\nB,few\n")
    status, out, err = run("inspect a.csv")
    assert (status, out) == (1, "")
    assert [line[:20] for line in err.splitlines()] == [
        "error: There are 2 f",
        "error: 1. In line 3 ",
        "error: 2. In line 2 ",
    ]
