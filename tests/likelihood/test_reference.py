import numpy as np
import pytest

from tests.cases import NAMES, load_case

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", NAMES)
def test_the_log_likelihood_at_the_probe(name):
    model, counts, case = load_case(name)
    likelihood = model.bind(counts, K=case.get("K"))
    np.testing.assert_allclose(likelihood(case["probe"]["params"]), case["probe"]["loglik"], 1e-8)
