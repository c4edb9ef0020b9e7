"""New rows are read as the fitted ones were, however another program has typed them."""

import io
import json
from datetime import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxnmix.data.counts import Counts
from jaxnmix.data.design import build_design
from jaxnmix.errors import DataWarning, InputError
from jaxnmix.results.storage.counts import counts_from_state, counts_to_state


def design_of(counts, formula="~ 0 + date"):
    """After saving and loading, which must not forget how the column was read."""
    header, arrays = counts_to_state(counts)
    loaded = counts_from_state(json.loads(json.dumps(header)), arrays)
    return build_design("lam", formula, loaded, "site")


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("1970-02-01|1970-02-02", {}, [[31], [32]]),
        ("01/02/1970|13/02/1970", {}, [[31], [43]]),
        ("01/02/1970|01/13/1970", {}, [[1], [12]]),
        ("01/02/1970|02/02/1970", {"dayfirst": True}, [[31], [32]]),
        ("19700201|19700202", {}, [[31], [32]]),
        ("25600|25601", {}, [[31], [32]]),
        ("5:30|6:15 pm", {}, [[5.5], [18.25]]),
        ("13%|5%", {}, [[13], [5]]),
        ('"1,250"|"0,5"', {}, [[1.25], [0.5]]),
        ("-999|4", {"missing": [-999]}, [[np.nan], [4]]),
        ("TRUE|FALSE", {}, [[0, 1], [1, 0]]),
        ("true|false", {}, [[0, 1], [1, 0]]),
        ("007|010", {"factors": ["date"]}, [[1, 0], [0, 1]]),
        ("wet |dry", {}, [[0, 1], [1, 0]]),
    ],
)
def test_the_fitted_rows_as_pandas_reads_them(read, cells, options, expected):
    text = "site,year,count,date\nA,1,1,{}\nB,1,0,{}".format(*cells.split("|"))
    design, rows = design_of(read(text, **options)), pd.read_csv(io.StringIO(text))
    assert_allclose(design.rows(rows)[0], expected)
    assert_allclose(design.rows(rows[:1])[0], expected[:1])


@pytest.mark.parametrize(
    ("cells", "new", "expected"),
    [
        ("5:30|6:00", [time(7, 15), None], [7.25, np.nan]),
        ("5:30|6:00", pd.to_timedelta(["7:15:00"]), [7.25]),
        ("5:30|6:00", [7.25], [7.25]),
        ("19700201|19700202", pd.to_datetime(["1970-01-11"]), [10]),
        ("19700201|19700202", [10], [10]),
        ("1|0", ["TRUE", "false"], [1, 0]),
    ],
)
def test_other_types_of_the_same_values(read, cells, new, expected):
    counts = read("site,count,date / A,1,{} / B,0,{}".format(*cells.split("|")))
    assert_allclose(design_of(counts).rows({"date": new})[0].ravel(), expected)


def test_counts_from_arrays_take_dates_as_text():
    dates = np.array(["1970-01-11", "1970-01-12"], dtype="datetime64[D]")
    design = design_of(Counts([[1], [2]], site_covs={"date": dates}))
    assert_allclose(design.rows({"date": "1970-02-01"})[0], [[31]])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (["6:30"], "must hold numbers, not times of day"),
        (["13%"], "must hold numbers, not percentages"),
        (["calm"], "must hold numbers, not labels such as 'calm'"),
        (["1", "2", "3x"], "row 3 of newdata, column 'wind': '3x' is not a number"),
    ],
)
def test_values_of_another_kind_are_refused(read, new, message):
    design = design_of(read("site,count,wind / A,1,0.5 / B,0,2"), "~ wind")
    with pytest.raises(InputError, match=message):
        design.rows({"wind": new})


def test_fractions_in_place_of_percentages_warn(read):
    design = design_of(read("site,count,cover / A,1,13% / B,0,40%"), "~ cover")
    with pytest.warns(DataWarning, match="Multiply fractions by 100"):
        design.rows({"cover": [0.13, 0.4]})
