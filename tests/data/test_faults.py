"""Slips in a table are all reported, matter only where they must, and get advice that works."""

import ast
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxnmix.data.counts import Counts
from jaxnmix.data.design import build_design
from jaxnmix.data.files.read import read_captures
from jaxnmix.errors import DataWarning, InputError
from jaxnmix.results.storage.counts import counts_from_state, counts_to_state

NA = np.nan


def lines(header, rows):
    return " / ".join([header, *(",".join(map(str, row)) for row in rows)])


def error_of(action, *arguments, **options):
    with pytest.raises(InputError) as caught:
        action(*arguments, **options)
    return str(caught.value)


def test_one_run_reports_every_fault(read):
    text = (
        "site,year,visit,count,wind / A,2012,1,3+,1 / A,2012,2,-1,2 / ,2012,1,0,3 / "
        "B,20x2,1,1,4 / B,2012,2,many,calm / C,2012,1,1,6 / C,2012,1,1,6 / D,2012,1,2,0,5 / "
        "c,2013,1,2.5,7 / E,2013,,1,8"
    )
    heading, *faults = error_of(read, text).splitlines()
    expected = [
        "6 values in line 9",
        r"line 5 .*'20x2' is not a number",
        r"line 2 .*'3\+' is not a count.* 2 such cells: also line 6 \('many'\)",
        r"line 3 .*'-1' is negative",
        r"line 10 .*'2.5' is not a whole number",
        "line 11 .*gives no visit",
        "line 4 .*names no site",
        "'C' and 'c'",
        "lines 7 and 8 .*entered twice",
        "line 6 .*'calm' .*only to a formula",
    ]
    assert heading == "There are 10 faults."
    assert [e for e, fault in zip(expected, faults, strict=True) if not re.search(e, fault)] == []


def test_a_cell_is_counted_once_however_many_counts_share_it(read):
    message = error_of(read, "site,y1,y2 / ,1,x / B,z,0")
    assert "line 2 of survey.csv, column 'site': a blank names no site" in message
    assert re.findall(r"There are \d+ such cells.*", message) == [
        "There are 2 such cells: also line 3, column 'y1' ('z')."
    ]


def test_a_file_of_animals_reports_every_fault(write):
    animals = write("site,history\nA,01\nQ,11\nA,1x\nA,00\nR,10\n")
    message = error_of(read_captures, animals, sites=write("site\nA\n", "sites.csv"))
    for part in ("3 faults", "'1x' is not a history", "also line 6 ('R')", "no detection"):
        assert part in message


@pytest.mark.parametrize(
    ("cells", "stray", "options", "settled"),
    [
        ("3 4a 5", "4a", {"factors": ["x"]}, ["3", "4a", "5"]),
        ("3 lost 5", "lost", {"missing": ["lost"]}, [3, NA, 5]),
        ("3 #DIV/0! 5", "#DIV/0!", {"missing": ["#DIV/0!"]}, [3, NA, 5]),
        ("wet #REF! dry", "#REF!", {"missing": ["#REF!"]}, ["wet", None, "dry"]),
        ("6:30 dawn 7:00", "dawn", {"missing": ["dawn"]}, [6.5, NA, 7]),
        ("1970-01-02 1970-02-30 1970-01-03", "1970-02-30", {"missing": ["1970-02-30"]}, [1, NA, 2]),
    ],
)
def test_a_stray_cell_matters_only_to_a_formula_that_uses_it(read, cells, stray, options, settled):
    text = lines("site,count,elev,x", zip("ABC", "102", "789", cells.split(), strict=True))
    counts = read(text)
    assert_array_equal(build_design("lam", "~ elev", counts, "site").matrix[:, 1], [7, 8, 9])
    fault = f"line 3 of survey.csv, column 'x': {stray!r}"
    assert fault in counts.notes[-1]
    assert fault in error_of(build_design, "lam", "~ factor(X)", counts, "site")
    assert_array_equal(read(text, **options).site_covs["x"], settled)


def test_a_stray_cell_is_remembered_by_every_copy_of_the_counts(read):
    counts = read("site,count,day,x / A,1,1,3 / A,2,40,4a / B,0,2,5")
    header, arrays = counts_to_state(counts)
    for copy in (
        counts.take([0]),
        counts.with_y(0 * counts.y),
        counts.regroup(30, "day"),
        pickle.loads(pickle.dumps(counts)),
        counts_from_state(json.loads(json.dumps(header)), arrays),
    ):
        assert "'4a' is not a number" in error_of(build_design, "p", "~ x", copy, "visit")
    assert "'4a' is not a number" in error_of(counts.regroup, 30, "x")


def test_a_stray_cell_in_a_frame_or_a_table_of_sites_waits_too():
    frame = pd.DataFrame({"site": list("ABC"), "count": [1, 0, 2], "x": [1.5, "high", 2.5]})
    sites = pd.DataFrame({"site": list("ABC"), "z": ["wet", "#REF!", "dry"]})
    counts = Counts.from_frame(frame, site="site", count="count", sites=sites)
    assert "'high'" in error_of(build_design, "lam", "~ x", counts, "site")
    assert "'#REF!'" in error_of(build_design, "lam", "~ z", counts, "site")


def test_a_stray_date_matters_where_the_dates_give_the_periods_or_the_visits(read):
    rows = "A,1,2012-05-03,1 / A,2,rain,0 / B,1,2012-05-04,2"
    assert read(f"site,visit,date,count / {rows}").y.shape == (2, 1, 2)
    assert "'rain' is not a date" in error_of(read, f"site,x,date,count / {rows}")
    assert "'rain' is not a date" in error_of(
        read, f"site,visit,date,count / {rows} / B,1,2013-05-04,2"
    )


def test_the_advice_on_rows_that_differ_in_another_column_can_be_followed(read):
    text = "site,visit,age,count,wind / A,1,old,3,0 / A,1,young,1,0 / B,1,old,0,5 / B,1,young,2,6"
    message = error_of(read, text)
    assert "lines 2 and 3 of survey.csv, which differ in 'age' ('old' and 'young')" in message
    assert "2 such visits: also lines 4 and 5" in message
    assert "elete" not in message
    select = ast.literal_eval(re.search("select=({.*?})", message)[1])
    assert read(text, select=select).y.ravel().tolist() == [3, 0]
    assert read(text, rows=re.search(r"rows='(\w+)'", message)[1]).y.ravel().tolist() == [4, 2]


@pytest.mark.parametrize(
    ("text", "options", "quoted"),
    [
        ("site,y1,y2 / A,1,2 / A,1,2", {}, "(site A)"),
        ("site,date,visit,count / A,2012-05-03,1,1 / A,2012-06-01,1,2 / A,2013-05-03,1,0", {},
         "(site A, visit 1)"),
        ("site,visit,count / Ash,1,1 / ASH,1,2", {"ignore_case": True}, "(visit 1)"),
    ],
)  # fmt: skip
def test_a_repeated_visit_quotes_only_what_both_lines_have(read, text, options, quoted):
    assert f"One visit {quoted} appears twice, in lines 2 and 3" in error_of(read, text, **options)


@pytest.mark.parametrize(
    ("header", "parts"),
    [
        ("band,minute", [(band, minute) for minute in (2, 4) for band in ("near", "far")]),
        ("ring,go", [(ring, go) for go in (2, 4, 6) for ring in ("in", "out")]),
        ("kind,date", [(kind, f"2012-05-0{day}") for day in (1, 9) for kind in "xy"]),
        ("obs_type,x", [("seen", 0), ("heard", 0)]),
        ("piece,x", [(1, 0), (2, 0), (3, 0)]),
        ("Age class,x", [("old", 0), ("old", 0), ("young", 0)]),
    ],
)
def test_rows_that_are_split_by_another_column_do_not_pass_for_visits(read, header, parts):
    rows = [(site, *part, site % 3) for site in range(12) for part in parts]
    with pytest.warns(DataWarning, match=f"differ in '{header.split(',')[0]}'.*rows='sum'"):
        read(lines(f"site,{header},count", rows))


def test_ordinary_visit_covariates_are_not_taken_for_parts(read):
    rng = np.random.default_rng(0)
    for sites, visits in [(4, 2), (10, 3), (60, 2), (60, 4)] * 5:
        rows = [
            (site, "ab"[visit % 2], 5 + visit, *rng.integers(0, 4, 4))
            for site in range(sites)
            for visit in range(visits)
        ]
        assert read(lines("site,observer,month,wind,cloud,rain,count", rows)).y.shape[2] == visits


def test_a_count_that_only_numbers_the_visits_is_doubted(read):
    rows = [(site, visit, 7 * visit) for site in "ABCD" for visit in (1, 2, 3)]
    text = lines("site,count,Wren", rows[1:])
    with pytest.warns(DataWarning, match="runs from 1 to 3 in every site and period"):
        read(text)
    assert_array_equal(read(text, visit="count", count="Wren").y[0, 0], [NA, 14, 21])
    assert_array_equal(read(text, count="count").y[1, 0], [1, 2, 3])


@pytest.mark.parametrize(
    "number",
    [
        lambda site, year, visit: visit,
        lambda site, year, visit: 3 * year + visit + 1,
        lambda site, year, visit: 6 * site + 3 * year + visit + 1,
    ],
    ids=["from zero", "through the years", "through the file"],
)
def test_any_other_numbering_is_doubted(read, number):
    rows = [(s, 2011 + y, number(s, y, v), 4) for s, y, v in np.ndindex(4, 2, 3)]
    with pytest.warns(DataWarning, match="'count' is read as the animals, but it goes up by one"):
        read(lines("site,year,count,Wren", rows))


@pytest.mark.parametrize("mean", [0.1, 1, 20])
def test_real_counts_are_not_taken_for_a_numbering(read, mean):
    rng = np.random.default_rng(0)
    for shape in [(10, 1, 2), (10, 5, 1), (40, 3, 3)] * 5:
        y = rng.poisson(mean, shape)
        rows = [(*index[:2], y[index]) for index in np.ndindex(shape)]
        assert_array_equal(read(lines("site,year,count", rows)).y, y)


def test_a_few_rows_of_one_day_that_differ_in_a_label_are_doubted(read):
    rows = [(s, "2012-05-03", cue, 1) for s in "ABC" for cue in ("song", "call")]
    with pytest.warns(DataWarning, match="differ in 'cue'"):
        read(lines("site,date,cue,count", rows))


def test_a_mistyped_year_is_doubted_but_an_extra_survey_is_not(read):
    rows = survey("ABCDEF")
    assert len(read(lines("site,year,visit,count", [*rows, ["A", 2021, 1, 0]])).periods) == 3
    rows[2][1] = 2021
    with pytest.warns(DataWarning, match="line 4 .*'2021' is the only row of its period"):
        read(lines("site,year,visit,count", rows))


def survey(names):
    return [[name, year, visit, 0] for name in names for year in (2011, 2012) for visit in (1, 2)]


@pytest.mark.parametrize(
    ("name", "slip"),
    [
        *(("Alder Brook", slip) for slip in ("Alder Brok", "Adler Brook", "AlderBrook")),
        *(("Fen 12", slip) for slip in ("Fen-12", "Fen 012", "Fen 21")),
        ("104", "1044"),
        ("Bach", "Bach see note"),
    ],
)
def test_a_mistyped_site_is_doubted(read, name, slip):
    rows = survey([name, "Birch", "Cedar", "Dune"])
    rows[1][0] = slip
    text = lines("site,year,visit,count", rows)
    with pytest.warns(DataWarning, match=f"'{slip}' in line 3 .* slip for '{name}'"):
        read(text)
    assert len(read(text, ignore_case=False).sites) == 5


def test_sites_that_are_merely_alike_or_seldom_surveyed_are_not_doubted(read):
    rows = survey(["Alder", "Elder", "S1", "S2"])
    rows += [[name, 2011 + i % 2, 1, 0] for i, name in enumerate(["Plot A", "Plot B", "S3", "S4"])]
    assert len(read(lines("site,year,visit,count", [*rows, ["Older", 2011, 1, 0]])).sites) == 9
