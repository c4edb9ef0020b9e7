"""Counts from arrays and data frames, and back again."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxnmix.data.counts import Counts
from jaxnmix.errors import DataWarning, InputError
from jaxnmix.results.storage.counts import counts_from_state, counts_to_state

NA = np.nan
Y = [[[1, 2], [3, NA]], [[0, 5], [6, 7]]]
ROLES = {"site": "site", "period": "year", "visit": "visit", "count": "count"}


@pytest.fixture
def counts():
    return Counts(
        Y,
        sites=["007", "7"],
        periods=[2001, 2004],
        times=[[0, 3], [1, 5]],
        site_covs={"habitat": pd.Categorical(["wet", "dry"], ["wet", "dry"])},
        period_covs={"rain": [[1.5, 2], [NA, 4]]},
        visit_covs={"observer": [["a", "b", "a", None], ["b", "a", "a", "b"]]},
    )


@pytest.fixture
def frame():
    rows = [
        ("B", 2004, 1, 6, 20, 4.0, 0.5),
        ("A", 2001, 2, 2, 10, 1.0, 0.2),
        ("A", 2001, 1, 1, 10, 1.0, 0.1),
        ("A", 2004, 1, 3, 10, 2.0, 0.3),
        ("B", 2001, 2, 5, 20, 3.0, 0.4),
    ]
    return pd.DataFrame(rows, columns=["site", "year", "visit", "count", "elev", "rain", "wind"])


def test_unmarkeds_matrix_has_the_visits_within_the_periods():
    counts = Counts([[1, 2, 3, None], [0, 5, 6, 7]], n_periods=2)
    assert_array_equal(counts.y, Y)
    assert_array_equal(counts.times, [[0, 1], [0, 1]])


def test_a_masked_count_is_missing():
    assert_array_equal(Counts(np.ma.masked_equal([[1, -9]], -9)).y, [[[1], [NA]]])


def test_counts_do_not_change():
    y = np.ones((2, 2))
    counts = Counts(y)
    y[0, 0] = 9
    assert counts.y[0, 0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        counts.y[0, 0, 0] = 9
    with pytest.raises(AttributeError):
        counts.y = y


def test_an_unsurveyed_period_needs_no_time():
    counts = Counts([[1, 2, 3], [1, NA, 3]], times=[[0, 2, 5], [0, NA, 6]])
    assert_array_equal(counts.times, [[0, 2, 5], [0, 2, 6]])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([[1, -2]], {}, "-2 at site 1, period 2, visit 1 is negative"),
        ([[1.5, 2]], {}, "1.5 at site 1, period 1, visit 1 is not a whole number"),
        ([[np.inf]], {}, "above the limit"),
        ([[NA, NA]], {}, "no counts"),
        ([[1, "3+"]], {}, "not '3+'"),
        ([[1, 2], [3]], {}, "differ in length"),
        ([1, 2], {}, "y has shape (2,)"),
        ([[1, 2, 3]], {"n_periods": 2}, "does not divide"),
        (Y, {"times": [3, 3]}, "Times must increase"),
        (Y, {"times": [0, 0.5]}, "not a whole number"),
        (Y, {"times": [0, 1, 2]}, "times has shape (3,)"),
        (Y, {"times": [0, NA]}, "is missing, but there is a count"),
        (Y, {"times": [2001, 20002]}, "gap above the limit"),
        (Y, {"site_covs": {"x": [1, 2, 3]}}, "'x' has shape (3,)"),
        (Y, {"visit_covs": {"x": np.ones((2, 2, 3))}}, "'x' has shape (2, 2, 3)"),
        (Y, {"site_covs": {"x": [1, "high"]}}, "mixes numbers with words (high)"),
        (Y, {"site_covs": {"x": [1, 2]}, "period_covs": {"x": [1, 2]}}, "is in both"),
        (Y, {"sites": ["A", "A"]}, "'A' twice"),
    ],
)
def test_bad_arrays(y, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Counts(y, **options)


def test_each_column_of_a_frame_goes_to_its_coarsest_level(frame):
    counts = Counts.from_frame(frame, **ROLES)
    assert list(counts.sites) == ["B", "A"]
    assert_array_equal(counts.y, [[[NA, 5], [6, NA]], [[1, 2], [3, NA]]])
    assert_array_equal(counts.times, [[2001, 2004]] * 2)
    assert_array_equal(counts.site_covs["elev"], [20, 10])
    assert_array_equal(counts.period_covs["rain"], [[3, 4], [1, 2]])
    assert_array_equal(counts.period_covs["year"], [[2001, 2004]] * 2)
    assert_array_equal(counts.visit_covs["wind"], [[[NA, 0.4], [0.5, NA]], [[0.1, 0.2], [0.3, NA]]])


def test_a_row_with_no_count_and_no_period_keeps_its_site(frame):
    frame.loc[5] = ["C", NA, NA, NA, 30, NA, NA]
    counts = Counts.from_frame(frame, **ROLES)
    assert counts.y.shape == (3, 2, 2)
    assert np.isnan(counts.y[2]).all()
    assert counts.site_covs["elev"][2] == 30


def test_a_count_with_no_period_is_refused(frame):
    frame.loc[5] = ["C", NA, 1, 4, 30, NA, NA]
    with pytest.raises(InputError, match="row 5, column 'year': a blank gives no period"):
        Counts.from_frame(frame, **ROLES)


def test_a_site_covariate_fills_its_own_gaps_with_a_warning(frame):
    frame.loc[1, "elev"] = NA
    with pytest.warns(DataWarning, match="'elev' has one value for each site"):
        assert_array_equal(Counts.from_frame(frame, **ROLES).site_covs["elev"], [20, 10])


def test_an_unknown_column_gets_the_nearest_name(frame):
    with pytest.raises(InputError, match="Did you mean 'year'"):
        Counts.from_frame(frame, **ROLES | {"period": "yaer"})


def test_days_group_into_periods_from_the_first():
    days = {"site": ["A"] * 4, "day": [5, 14, 15, 40], "count": [1, 2, 3, 4]}
    grouped = Counts.from_frame(days, site="site", count="count", period="day", period_length=10)
    regrouped = Counts([[days["count"]]], visit_covs={"day": [[days["day"]]]}).regroup(10, "day")
    assert_array_equal(grouped.y, [[[1, 2], [3, NA], [4, NA]]])
    assert_array_equal(np.nansum(regrouped.y, axis=2), [[3, 3, 4]])
    for counts in (grouped, regrouped):
        assert_array_equal(counts.times, [[1, 2, 4]])


def test_take_repeats_sites_with_all_that_is_theirs(counts):
    taken = counts.take([1, 1, 0])
    assert list(taken.sites) == ["7", "7", "007"]
    assert_array_equal(taken.y, [Y[1], Y[1], Y[0]])
    assert_array_equal(taken.times, [[1, 5], [1, 5], [0, 3]])
    assert list(taken.site_covs["habitat"]) == ["dry", "dry", "wet"]


def test_other_counts_are_checked(counts):
    assert counts.with_y(np.full((2, 2, 2), 3)).y.sum() == 24
    with pytest.raises(InputError, match="at site 007, period 2001"):
        counts.with_y(np.full((2, 2, 2), -3))


def through_state(counts):
    header, arrays = counts_to_state(counts)
    assert all(array.dtype.kind in "if" for array in arrays.values())
    return counts_from_state(json.loads(json.dumps(header)), arrays)


def through_frame(counts):
    return Counts.from_frame(counts.to_frame(), **ROLES | {"period": "period"})


def through_pickle(counts):
    return pickle.loads(pickle.dumps(counts))


@pytest.mark.parametrize("trip", [through_state, through_frame, through_pickle])
def test_round_trips_lose_nothing(counts, trip):
    back = trip(counts)
    assert_array_equal(back.y, Y)
    assert_array_equal(back.times, [[0, 3], [1, 5]])
    assert (list(back.sites), list(back.periods)) == (["007", "7"], [2001, 2004])
    assert back.levels["habitat"] == ("wet", "dry")
    assert_array_equal(back.period_covs["rain"], [[1.5, 2], [NA, 4]])
    assert back.visit_covs["observer"][0].tolist() == [["a", "b"], ["a", None]]


def test_a_damaged_state_is_refused(counts):
    header, arrays = counts_to_state(counts)
    del arrays["times"]
    with pytest.raises(InputError, match="damaged"):
        counts_from_state(header, arrays)
