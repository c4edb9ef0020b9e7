"""Counts that are spread over several columns."""

import ast
import re

import pytest
from numpy.testing import assert_array_equal

from jaxnmix.errors import DataWarning


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("site,visit1_2011,visit2_2011,visit3_2011,visit1_2012,visit2_2012,visit3_2012", {}),
        ("site,2011v1,2011v2,2011v3,2012v1,2012v2,2012v3", {}),
        ("site,v1_11,v2_11,v3_11,v1_12,v2_12,v3_12", {}),
        ("site,v1y1,v2y1,v3y1,v1y2,v2y2,v3y2", {}),
        ("site,visit1_1,visit2_1,visit3_1,visit1_2,visit2_2,visit3_2", {}),
        ("site,y1_1,y2_1,y3_1,y1_2,y2_2,y3_2", {"across": "visits,periods"}),
        ("site,y.1.1,y.1.2,y.1.3,y.2.1,y.2.2,y.2.3", {}),
        (",2011,,,2012,, / site,1,2,3,1,2,3", {}),
        ("Site,2011,,,2012,, / ,V1,V2,V3,V1,V2,V3", {}),
        ("site,2011,2011,2011,2012,2012,2012 / site,count1,count2,count3,count1,count2,count3", {}),
        ("Title / year,2011,,,2012,, / site,Visit 1,Visit 2,Visit 3,Visit 1,Visit 2,Visit 3", {}),
        ("site,Year 1,,,Year 2,, / visit,1,2,3,1,2,3", {}),
        (",Year 1,,,Year 2,, / site,V1,V2,V3,V1,V2,V3", {}),
        (",2011,,,2012,, / site,3 May,1 Jun,2 Jul,4 May,9 Jun,7 Jul", {}),
        (",2011,,,2012,, / site,a,b,c,a,b,c",
         {"count": [f"{visit} {year}" for year in (2011, 2012) for visit in "abc"]}),
    ],
)  # fmt: skip
def test_two_periods_of_three_visits_under_any_header(read, header, options):
    counts = read(f"{header} / A,1,2,3,4,5,6 / B,0,0,0,7,8,9", **options)
    assert_array_equal(counts.y, [[[1, 2, 3], [4, 5, 6]], [[0, 0, 0], [7, 8, 9]]])
    assert list(counts.sites) == ["A", "B"]


@pytest.mark.parametrize(
    "header",
    [
        "site,c1_2011,c2_2011,c1_2012,c2_2012,w1_2011,w2_2011,w1_2012,w2_2012,elev",
        "site,c1_2011,c2_2011,c1_2012,c2_2012,w.2011.1,w.2011.2,w.2012.1,w.2012.2,elev",
        ",2011,,2012,,2011,,2012,, / site,c1,c2,c1,c2,w1,w2,w1,w2,elev",
    ],
)
def test_numbered_covariates_follow_their_counts(read, header):
    counts = read(f"{header} / A,1,2,3,0,10,20,30,40,700")
    assert_array_equal(counts.y, [[[1, 2], [3, 0]]])
    assert_array_equal(counts.visit_covs["w"], [[[10, 20], [30, 40]]])
    assert_array_equal(counts.site_covs["elev"], [700])


def test_headings_above_distinct_names_are_a_title(read):
    counts = read("Where,,Birds, / site,elev,count1,count2 / A,700,1,0")
    assert_array_equal(counts.y, [[[1, 0]]])


@pytest.mark.parametrize(
    "header",
    [
        ",2011,,2012, / site,May,June,May,June",
        ",2011,,2012, / site,First,Second,First,Second",
        "site,2011a,2011b,2012a,2012b",
    ],
)
def test_visits_that_are_named_in_words(read, header):
    counts = read(f"{header} / A,1,2,3,0")
    assert_array_equal(counts.y, [[[1, 2], [3, 0]]])
    assert list(counts.periods) == [2011, 2012]


def test_labels_above_visits_that_are_numbered_right_through(read):
    text = ",{} 1,,{} 2, / site,V1,V2,V3,V4 / A,1,2,3,0"
    y = read(text.format("Season", "Season")).y
    assert (y[0, 0, :2].tolist(), y[0, 1, 2:].tolist()) == ([1, 2], [3, 0])
    with pytest.warns(DataWarning, match="labels in line 1 .* left out"):
        read(text.format("Trip", "Trip"))


@pytest.mark.parametrize(
    ("header", "stray"),
    [("0-5,5-10,10+", "10+"), ("<3,3-5,5-10", "<3"), ("2011,2012,2013*", "2013*"),
     ("y1,y2,y3 (late)", "y3 (late)")],
)  # fmt: skip
def test_a_column_of_counts_with_an_odd_name_is_not_left_out_in_silence(read, header, stray):
    text = f"site,{header} / A,4,2,1"
    with pytest.warns(DataWarning, match=f"not from '{re.escape(stray)}'") as caught:
        read(text)
    count = ast.literal_eval(re.search(r"count=(\[.*?])", str(caught[0].message))[1])
    assert read(text, count=count).y.ravel().tolist() == [4, 2, 1]
    assert read(text, ignore=[stray]).y.size == 2


def test_a_total_beside_numbered_counts_is_doubted(read):
    text = "site,count1,count2,count / A,4,2,6"
    with pytest.warns(DataWarning, match="from 'count', and not from 'count1', 'count2'"):
        read(text)
    assert read(text, count="count").y.item() == 6
    assert read("site,y1,y2,y1_wind / A,4,2,0").y.size == 2


@pytest.mark.parametrize("header", ["y11,y12,y21,y22", "y96,y97,y98,y99"])
def test_visits_that_do_not_count_from_one_are_doubted(read, header):
    text = f"site,{header} / A,1,2,3,0"
    with pytest.warns(DataWarning, match="not numbered from 1"):
        read(text)
    assert read(text, across="visits").y.shape == (1, 1, 4)
    assert_array_equal(read(text, n_periods=2).y, [[[1, 2], [3, 0]]])


@pytest.mark.parametrize("names", ["May 2011,June 2011,May 2012,June 2012", "v1y1,v2y1,v1y2,v2y2"])
@pytest.mark.parametrize(
    ("key", "options", "shape"),
    [
        ("x", {"across": "periods"}, (1, 4, 1)),
        ("x", {"across": "visits"}, (1, 1, 4)),
        ("x", {"n_periods": 2}, (1, 2, 2)),
        ("year", {}, (1, 1, 4)),
        ("visit", {}, (1, 4, 1)),
    ],
)
def test_listed_columns_take_the_role_that_is_left_to_them(read, names, key, options, shape):
    counts = read(f"site,{key},{names} / A,1,1,2,3,0", count=names.split(","), **options)
    assert (counts.y.shape, counts.y.ravel().tolist()) == (shape, [1, 2, 3, 0])


def test_a_period_and_a_visit_are_not_taken_for_the_ends_of_an_interval(read):
    assert list(read("site,y.1.2,y.2.3 / A,1,0", across="periods,visits").periods) == [1, 2]
    assert read("site,n_0_3,n_3_5 / A,1,0").y.shape == (1, 1, 2)
