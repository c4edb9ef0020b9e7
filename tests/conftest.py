import gc
import math
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest

from jaxnmix.core import compiling

gc.set_threshold(50_000, 20, 100)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as a user's programs are")
    parser.addoption("--slow", action="store_true", help="also run the studies and sweeps")


def pytest_report_header():
    return f"JAX {jax.__version__}, on {jax.devices()[0].device_kind}"


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="give --slow for studies and sweeps"))


def pytest_configure(config):
    """The tests spend far longer compiling their small programs than running them."""
    if not hasattr(config, "workerinput"):
        # The workers share the programs that they trace, and leave the user's cache alone.
        folder = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    # Interpreted and compiled programs differ by rounding, so no test may see one become the other.
    compiling.PATIENCE = 0.0 if config.getoption("--optimised") else math.inf
    if config.getoption("--optimised"):
        return
    jax.config.update("jax_disable_most_optimizations", True)
    # XLA's quicker code generator has gone from later releases, and an unknown flag ends a process.
    if "XLA_FLAGS" not in os.environ:
        flags = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"}
        probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1) + 1"]
        if not subprocess.run(probe, env=os.environ | flags, capture_output=True).returncode:
            os.environ.update(flags)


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


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Compiled programs would use up the memory maps that Linux allows one process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()
