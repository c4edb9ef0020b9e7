"""Formulas mean what they mean in R. r_designs.R wrote the expected values."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxnmix.data.counts import Counts
from jaxnmix.data.design import build_design, check_formula
from jaxnmix.errors import DataWarning, InputError

R = json.loads(Path(__file__).with_name("r_designs.json").read_text())
SITES = Counts(np.ones((10, 1)), site_covs=R["data"])
SURVEY = Counts(
    np.ones((2, 3, 2)),
    sites=["A", "B"],
    periods=[2001, 2002, 2003],
    site_covs={"elev": [100, 300]},
    period_covs={"rain": [[1, 2, np.nan], [4, 5, 6]], "mast": ["no", "yes", "huge"]},
    visit_covs={"wind": np.arange(12).reshape(2, 3, 2)},
)


@pytest.mark.parametrize("formula", R["cases"])
def test_matrix_and_offset_are_those_of_r(formula):
    design, case = build_design("lam", formula, SITES, "site"), R["cases"][formula]
    assert_allclose(design.matrix.T, case["columns"], atol=1e-10)
    assert_allclose(design.offset, np.broadcast_to(case["offset"], 10), atol=1e-10)


@pytest.mark.parametrize("formula", [f for f, case in R["cases"].items() if case["new"]])
def test_new_rows_keep_the_scales_and_levels_as_in_r(formula):
    matrix, _ = build_design("lam", formula, SITES, "site").rows(R["new"])
    assert_allclose(matrix.T, R["cases"][formula]["new"], atol=1e-10)


def test_new_rows_keep_a_nested_mean_and_get_their_own_offset():
    design = build_design("lam", "~ I(x - mean(x)) + offset(log(area))", SITES, "site")
    matrix, offset = design.rows({"x": [10, 20], "area": np.e})
    assert_allclose(matrix, [[1, 10 - 3.9], [1, 20 - 3.9]])
    assert_allclose(offset, [1, 1])


@pytest.mark.parametrize("formula", R["cases"])
def test_two_of_the_fitted_rows_get_the_values_that_they_had_among_all(formula):
    rows = {name: values[5:7] for name, values in R["data"].items()}
    matrix, _ = build_design("lam", formula, SITES, "site").rows(rows)
    assert_allclose(matrix.T, np.array(R["cases"][formula]["columns"])[:, 5:7], atol=1e-10)


def test_intervals_and_combinations_have_the_names_that_r_gives():
    design = build_design("lam", "~ 0 + cut(x, 3) + interaction(a, b)", SITES, "site")
    levels = [term[term.index("[") + 1 : -1] for term in design.terms]
    assert levels[:5] == ["(0.992,3.67]", "(3.67,6.33]", "(6.33,9.01]", "T.mid.u", "T.wet.u"]


def test_a_quantile_counts_each_row_of_its_parameter():
    design = build_design("p", "~ 0 + I(elev - quantile(elev, 0.48))", SURVEY, "visit")
    quantile = np.quantile([100] * 6 + [300] * 6, 0.48)
    assert_allclose(design.matrix.ravel(), [100 - quantile, 300 - quantile])


def test_a_reference_that_is_both_a_level_and_a_position_warns():
    counts = Counts(np.ones((3, 1)), site_covs={"x": [0, 1, 2]})
    with pytest.warns(DataWarning, match="read as the level '2', though R would take"):
        design = build_design("lam", "~ relevel(factor(x), ref = 2)", counts, "site")
    assert_array_equal(design.matrix[2], [1, 0, 0])


@pytest.mark.parametrize("term", ["as.numeric(wet)", "I(wet == TRUE)", "ifelse(!wet, 0, 1)"])
def test_a_column_of_true_and_false_is_logical(term):
    counts = Counts(np.ones((3, 1)), site_covs={"wet": ["True", "False", "True"]})
    assert_array_equal(build_design("lam", f"~ {term}", counts, "site").matrix[:, 1], [1, 0, 1])


def test_terms_are_named_and_ordered():
    design = build_design("lam", "~ x:b + I(x^2) + factor(year) + poly(area,2) + x", SITES, "site")
    assert design.terms == (
        *("Intercept", "I(x^2)", "factor(year)[T.10]", "factor(year)[T.2004]"),
        *("poly(area, 2)[1]", "poly(area, 2)[2]", "x", "x:b[T.v]"),
    )


@pytest.mark.parametrize(
    ("formula", "level", "shape"),
    [
        ("~ 1", "visit", (1, 1, 1, 1)),
        ("~ elev", "visit", (2, 1, 1, 2)),
        ("~ factor(period)", "visit", (1, 3, 1, 3)),
        ("~ factor(visit)", "visit", (1, 1, 2, 2)),
        ("~ wind", "visit", (2, 3, 2, 2)),
        ("~ rain", "step", (2, 2, 2)),
    ],
)
def test_axes_that_do_not_vary_take_no_room(formula, level, shape):
    assert build_design("p", formula, SURVEY, level).matrix.shape == shape


def test_a_rate_uses_all_periods_but_the_last():
    design = build_design("gamma", "~ rain + mast", SURVEY, "step")
    assert design.terms == ("Intercept", "rain", "mast[T.yes]")
    assert_array_equal(design.matrix, [[[1, 1, 0], [1, 2, 1]], [[1, 4, 0], [1, 5, 1]]])
    assert not design.missing.any()


def test_a_site_covariate_is_scaled_over_the_rows_of_its_parameter():
    design = build_design("p", "~ scale(elev)", SURVEY, "visit")
    spread = np.std([100] * 6 + [300] * 6, ddof=1)
    assert_allclose(design.matrix[:, 0, 0, 1], [-100 / spread, 100 / spread])


def test_a_missing_covariate_marks_its_rows():
    design = build_design("p", "~ elev + rain", SURVEY, "visit")
    assert_array_equal(design.missing[..., 0], [[False, False, True], [False] * 3])
    assert_array_equal(design.matrix[0, 2, 0], 0)
    assert design.missing_variables((0, 2, 1)) == ("rain",)


def test_only_used_rows_must_be_finite():
    with pytest.raises(InputError, match="not finite at site A, period 2001, visit 1"):
        build_design("p", "~ log(wind)", SURVEY, "visit")
    used = SURVEY.visit_covs["wind"] > 0
    assert_array_equal(build_design("p", "~ log(wind)", SURVEY, "visit", used).missing, ~used)


def test_a_date_counts_days():
    dates = np.array(["1970-01-11", "2012-03-01"], dtype="datetime64[D]")
    counts = Counts([[1], [2]], site_covs={"date": dates})
    matrix = build_design("lam", "~ 0 + date + yday(date)", counts, "site").matrix
    assert_array_equal(matrix, [[10, 11], [15400, 61]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ elve", "Did you mean 'elev'"),
        ("~ wind", "'wind' is a visit covariate"),
        ("~ rain", "'rain' is a period covariate.*dynamics='stacked'.*rate such as gamma"),
        ("~ cut(elev, c(100, 300))", "not finite at site A"),
        ("~ factor(elev, labels = c('a', 'b', 'c'))", "2 levels .* but 3 labels"),
        ("~ as.numeric(site)", "not all numbers"),
        ("~ relevel(site, ref = 3)", "not one of the levels"),
        ("~ poly(elev, 2)", "less than the number of distinct values"),
        ("~ log(site)", "needs numbers"),
    ],
)
def test_a_formula_that_does_not_suit_the_data(formula, message):
    with pytest.raises(InputError, match=f"formula for lam.*{message}"):
        build_design("lam", formula, SURVEY, "site")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ x^2", "Write I(x^2)"),
        ("~ 2 * x", "inside I()"),
        ("y ~ x", "nothing to its left"),
        ("~", "it is empty"),
        ("~ x +", "ends too soon"),
        ("~ wind speed", "`backticks`"),
        ("~ (x - x)/z", "write I((x - x)/z)"),
        ("~ .", "Name each one"),
        ("~ x:offset(a)", "only be added"),
        ("~ scale(x, middle = 1)", "wrong arguments"),
        ("~ print(x)", "print() is not a function that formulas may call"),
        ("~ I(np.log(x))", "np.log() is not a function"),
        ("~ I(x[0])", "'[' is out of place"),
        pytest.param("~" + "(" * 500 + "x" + ")" * 500, "more than 100", id="nested"),
        pytest.param("~" + "*".join(f"x{i}" for i in range(40)), "too many terms", id="crossed"),
        (None, "must be a formula"),
    ],
)
def test_a_malformed_formula_is_refused_without_data(formula, message):
    with pytest.raises(InputError, match=re.escape(message)):
        check_formula("lam", formula)


@pytest.mark.parametrize(
    ("newdata", "message"),
    [({"a": ["bog"]}, "level 'bog' in newdata"), ({"aa": ["wet"]}, "no column 'a'")],
)
def test_new_rows_must_match_the_fitted_data(newdata, message):
    with pytest.raises(InputError, match=message):
        build_design("lam", "~ a", SITES, "site").rows(newdata)


def test_a_factor_with_a_level_for_every_site_is_refused():
    with pytest.raises(InputError, match="3,000 coefficients"):
        build_design("lam", "~ factor(site)", Counts(np.ones((3000, 1))), "site")
