import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.embedding.sharded_fit import result

ROOT = Path(__file__).parents[2]
SCRIPT = [sys.executable, "-m", "tests.embedding.sharded_fit"]
# New namespaces hold only loopback, and end every process in them when the first one ends.
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts", "--pid", "--fork", "--kill-child"]
ISOLATED += [sys.executable, "-m", "tests.embedding.two_processes"]


@pytest.fixture(scope="module")
def on_one_device():
    return result(None)


def reports(command, devices):
    inherited = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment = inherited | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr
    return [json.loads(line) for line in run.stdout.splitlines() if line.startswith("{")]


@pytest.mark.slow
def test_several_devices(on_one_device):
    (report,) = reports(SCRIPT, devices=3)
    assert report["devices"] == 3
    np.testing.assert_allclose(report["fit"], on_one_device, rtol=1e-8)


def can_isolate():
    if shutil.which("unshare") is None:
        return False
    return subprocess.run([*ISOLATED, "--check"], cwd=ROOT, capture_output=True).returncode == 0


@pytest.mark.slow
def test_two_processes(on_one_device):
    if not can_isolate():
        pytest.skip("needs a network namespace of its own, through Linux's unshare")
    first, second = reports(ISOLATED, devices=2)
    assert first == second
    assert (first["processes"], first["devices"]) == (2, 4)
    np.testing.assert_allclose(first["fit"], on_one_device, rtol=1e-8)
