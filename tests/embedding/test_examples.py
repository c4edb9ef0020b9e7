import jax
import pytest

from examples import bayesian_random_effects, many_species, neural_abundance


@pytest.fixture(autouse=True)
def optimised():
    """These programs run long enough to repay a full compilation."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.slow
def test_a_network_learns_abundance_and_the_rates():
    found = neural_abundance.main(["--steps", "500"])
    assert found.pop("correlation") > 0.9
    assert found == pytest.approx({"gamma": 0.8, "omega": 0.7, "p": 0.5}, abs=0.05)


@pytest.mark.slow
def test_nuts_covers_the_truth():
    samples = bayesian_random_effects.main(["--draws", "120"])
    for name, truth in bayesian_random_effects.TRUTH.items():
        assert abs(samples[name].mean() - truth) < 3 * samples[name].std() < 0.6


@pytest.mark.slow
def test_every_species_is_recovered():
    table = many_species.main(["--species", "4"])
    assert table["converged"].all()
    assert (abs(table["estimate"] - table["true slope"]) < 3 * table["se"]).all()
    assert (table["se"] < 0.15).all()
