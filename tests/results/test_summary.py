import numpy as np
import pandas as pd
import pytest

import jaxnmix as nm
from jaxnmix.model.model import specification
from jaxnmix.results.display import number


def test_the_summary_is_a_table_of_the_coefficients(result):
    table = result.summary()
    assert list(table.columns) == ["estimate", "se", "lower", "upper", "z", "pvalue"]
    np.testing.assert_allclose(table["estimate"], result.coef)
    np.testing.assert_allclose(table["upper"], result.coef + 1.959964 * result.se, rtol=1e-6)
    assert table.loc[("omega", "Intercept"), "pvalue"] == pytest.approx(0.0079, abs=1e-4)
    assert type(table.loc["p"]) is pd.DataFrame
    assert "AIC" not in repr(table.round(2))


@pytest.mark.parametrize("form", [str, lambda fit: fit._repr_html_()], ids=["text", "html"])
def test_a_fit_shows_its_model_state_and_warnings(result, truncated, form):
    shown = form(result)
    for part in ("constant dynamics", "~ elev", "60 sites × 5 periods × 3 visits", "882 counts"):
        assert part in shown
    for part in (f"K = {result.K} (chosen)", "-1360.026", "2732.05", "-0.0007831"):
        assert part in shown
    assert "Warning" not in shown
    shown = " ".join(form(truncated).split())
    assert "(given)" in shown
    assert "TruncationWarning: K = " in shown
    assert "CollinearityWarning: The terms" in shown


def test_labels_are_text_in_a_notebook(labelled):
    html = labelled._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script" not in html


@pytest.mark.parametrize(
    ("value", "text"),
    [(1234567.8, "1234568"), (-0.00078312, "-0.0007831"), (2.5e-9, "2.5e-09"), (-0.0, "0")],
)
def test_numbers_keep_four_digits_at_any_size(value, text):
    assert number(value) == text


@pytest.mark.parametrize(
    ("options", "name", "words"),
    [
        ({}, "gamma", "Arrivals at a site"),
        ({"dynamics": "trend"}, "gamma", "Finite rate of increase"),
        ({"dynamics": "ricker"}, "omega", "Equilibrium abundance"),
        ({"dynamics": "closed", "mixture": "zip"}, "lam", "Abundance at a suitable site"),
        ({"protocol": nm.Removal((2, 3))}, "p", "Detection per unit of time"),
        ({"protocol": nm.CustomProtocol(abs, {"sigma": "log"})}, "sigma", ""),
    ],
)
def test_a_meaning_follows_the_model(options, name, words):
    assert specification(nm.Model(**options)).structure.meaning(name) == words
