import os
from pathlib import Path

import jax
import pytest

# The tests spend far longer compiling their small programs than running them.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real surveys, which belong to other people and are not shipped."""
    folder = os.environ.get("JAXNMIX_DATA")
    if not folder:
        pytest.skip("set JAXNMIX_DATA to the folder of real surveys")
    return Path(folder)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
