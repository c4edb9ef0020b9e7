"""The order of periods and visits that have labels."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxnmix.errors import DataWarning, InputError

NA = np.nan


@pytest.mark.parametrize(
    "labels",
    [
        *("0-5|5-10|10-15|15-20", "<2 min|2-5 min|5-10 min|>10 min", "0.25-0.5|0.5-1|1-10"),
        *("first|second|third|fourth", "Early|Mid|Late", "2nd|3rd|10th", "P9|P10|P11"),
        *("I|IV|V|IX", "pass A|pass B|pass C", "April|May|June", "Nov|Dec|Jan|Feb"),
        *("28-May|3-Jun|14-Jun", "May 2012|June 2012|April 2013", "late 2012|early 2013"),
    ],
)
@pytest.mark.parametrize("role", ["visit", "season"])
def test_labels_are_ordered_by_their_meaning(read, labels, role):
    ordered = labels.split("|")
    rows = [f"A,{label},{ordered.index(label)}" for label in sorted(ordered)]
    rows += [f"B,{label},0" for label in ordered[::-1]]
    counts = read(" / ".join([f"site,{role},count", *rows]))
    assert counts.y[0].ravel().tolist() == list(range(len(ordered)))
    assert list(counts.visits if role == "visit" else counts.periods) == ordered
    assert any("by their meaning" in note or "at the times" in note for note in counts.notes)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("June May", "May June"),
        ("October March", "October March"),
        ("E M L", "E M L"),
        ("3/5 10/5 2/6", "3/5 10/5 2/6"),
    ],
)
def test_sorted_text_is_not_taken_for_an_order_but_a_season_is(read, written, expected):
    rows = " / ".join(f"A,{label},0" for label in written.split())
    assert list(read(f"site,visit,count / {rows}").visits) == expected.split()


def test_other_labels_are_ordered_as_the_rows_have_them(read):
    text = "site,pass,count / A,net,1 / A,hand,2 / B,shock,3 / B,net,4"
    counts = read(text)
    assert_array_equal(counts.y[:, 0], [[NA, 1, 2], [3, 4, NA]])
    assert "as the rows have them: shock, net, hand" in " ".join(counts.notes)
    with pytest.warns(DataWarning, match="different orders.*alphabetically: hand, net, shock"):
        read(f"{text} / C,hand,0 / C,net,0")
    with pytest.raises(InputError, match="order is unclear"):
        read(f"{text} / C,hand,0 / C,net,0", period="pass")


def table(role, labels):
    return " / ".join([f"site,{role},count", *(f"A,{label},0" for label in labels)])


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ("May-12|Jun-12|May-13|Jun-13", [0, 1, 2, 3]),
        ("Dec 99|Jan 00|Dec 00", [0, 1, 2]),
        ("Q3 12|Q4 12|Q1 13", [0, 1, 2]),
        ("May 13|Jun 12|Jul 12", [0, 1, 2]),
        ("5/2011|6/2012|8/2015", [2011, 2012, 2015]),
        ("Q1 2012|Q2 2012|Q4 2012", [1, 2, 4]),
        ("wet 2012|dry 2012|wet 2013", [0, 1, 2]),
    ],
)
def test_years_in_labels_and_the_rows_settle_the_periods(read, labels, times):
    counts = read(table("season", labels.split("|")))
    assert (list(counts.periods), counts.times[0].tolist()) == (labels.split("|"), times)


@pytest.mark.parametrize(
    ("role", "written", "expected"),
    [
        ("season", "Jun-12|Jun-13|May-12|May-13", "May-12|Jun-12|May-13|Jun-13"),
        ("season", "dry 2012|dry 2013|wet 2012", "dry 2012|wet 2012|dry 2013"),
        ("season", "autumn|spring|summer", None),
        ("season", "1-10|1-11|2-10|2-11", None),
        ("pass", "11am|1pm|9am", None),
        ("season", "B|A", None),
        ("pass", "pm|am", None),
    ],
)
def test_an_order_that_rests_on_sorted_text_or_defies_the_words_warns(
    read, role, written, expected
):
    with pytest.warns(DataWarning, match="may not be their order in time"):
        counts = read(table(role, written.split("|")))
    assert "|".join(counts.periods if role == "season" else counts.visits) == (expected or written)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A,Ann,0 / A,Bob,0 / A,Cy,0", "Ann Bob Cy"),
        ("A,late,0 / B,early,0", "early late"),
        ("A,second,0 / A,first,0", "first second"),
    ],
)
def test_an_order_that_nothing_contradicts_does_not_warn(read, text, expected):
    assert list(read(f"site,visit,count / {text}").visits) == expected.split()


@pytest.mark.parametrize("labels", ["98 99 00 01", "201211 201212 201301"])
def test_numbers_that_jump_at_a_new_year_or_century_warn(read, labels):
    with pytest.warns(DataWarning, match="far more than the others"):
        read(table("period", labels.split()))
