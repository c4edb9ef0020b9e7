"""Programs on disk spare a later process the tracing and compiling, and change no result."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnmix as nm
from jaxnmix import cache
from jaxnmix.core import compiling
from jaxnmix.core.protocols.multinomial import Removal
from jaxnmix.model import sitewise
from jaxnmix.model.model import specification
from tests.cases import NAMES, load_case
from tests.surveys import open_counts

COUNTS, CLOSED = nm.Counts(open_counts(0, 20, 1, 3)), nm.Model(dynamics="closed")


@pytest.fixture
def entries(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXNMIX_NO_CACHE", raising=False)
    return lambda: sorted(tmp_path.glob("jaxnmix/*"))


def in_a_new_process(monkeypatch, model=CLOSED):
    """The log-likelihood with no program in memory, and whether any had to be traced."""
    sitewise._compile.cache_clear()
    engine_values, traced = sitewise.engine_values, []
    with monkeypatch.context() as patch:
        patch.setattr(sitewise, "engine_values", lambda *a: traced.append(1) or engine_values(*a))
        return nm.fit(model, COUNTS).loglik, bool(traced)


@pytest.mark.parametrize("patience", [math.inf, 0])
def test_a_kept_program_is_used_until_it_is_damaged_or_stale(patience, entries, monkeypatch):
    monkeypatch.setattr(compiling, "PATIENCE", patience)
    settings = dict(jax.config.values)
    loglik, was_traced = in_a_new_process(monkeypatch)
    assert was_traced
    assert in_a_new_process(monkeypatch) == (loglik, False)
    for entry in entries():
        data = bytearray(entry.read_bytes())
        data[len(data) // 2] ^= 1
        entry.write_bytes(data)
    assert in_a_new_process(monkeypatch) == (loglik, True)
    assert in_a_new_process(monkeypatch) == (loglik, False)
    monkeypatch.setattr(cache, "_SOURCE", "another release")
    assert in_a_new_process(monkeypatch) == (loglik, True)
    assert jax.config.values == settings


def test_a_cache_that_cannot_be_written_costs_only_time(entries, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert in_a_new_process(monkeypatch) == in_a_new_process(monkeypatch)
    assert in_a_new_process(monkeypatch)[1]


def test_the_users_own_code_is_never_kept(entries, monkeypatch):
    @dataclass(frozen=True)
    class Own(Removal):
        pass

    for protocol in (Own(), nm.CustomProtocol(lambda p: jnp.cumprod(1 - p) * p / (1 - p))):
        with pytest.warns(nm.IdentifiabilityWarning):
            in_a_new_process(monkeypatch, CLOSED.replace(protocol=protocol))
    assert not entries()


def test_models_have_one_description_only_if_they_have_one_structure():
    structures = {specification(load_case(name)[0]).structure for name in NAMES}
    described = {cache.description(structure) for structure in structures}
    assert None not in described
    assert len(described) == len(structures) > 15
    assert cache.description(np.ones(2)) is None
