import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import optax
import pytest

from eqx_impl.data import from_arrays
from eqx_impl.training import Settings, train
from tests.support import COMMAND, blobs, blobs_file, flags

TINY = Settings(hidden=4, epochs=1, batch_size=30)


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_new_number_compiles_nothing(compilations):
    data = from_arrays(*blobs())
    first = train(TINY.replace(hidden=5), data)
    assert compilations
    compilations.clear()
    numbers = {"k_p": 0.7, "k_i": 2, "alpha": 0.3, "tau_exc": 0.03, "tau_inh": 0.004, "seed": 9}
    numbers |= {"tau_control": 0.2, "learning_rate": 0.05, "gamma_inh": -1, "soft_target": 0.9}
    second = train(TINY.replace(hidden=5, **numbers), data)
    second.predict(blobs(7)[0])
    assert not compilations
    assert second.history[0]["control_cost"] != first.history[0]["control_cost"]


@pytest.mark.skipif(sys.platform != "linux", reason="counts the lines of /proc/self/maps")
@pytest.mark.slow
def test_new_optimisers_do_not_pile_up_memory_mappings():
    def mappings_after(calls):
        for _ in range(calls):
            train(TINY.replace(rule="backprop"), from_arrays(*blobs()), optimiser=optax.sgd(0.1))
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    full = mappings_after(7)
    assert mappings_after(5) - full < 100  # One of these programs alone has more.


@pytest.mark.slow
def test_a_second_run_finds_its_programs_on_disk_and_a_truncated_one_is_replaced(tmp_path):
    environment = os.environ | {"DISINHIBIT_CACHE": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    settings = flags(dataset=blobs_file(tmp_path), hidden=4, epochs=1, rule="backprop")

    def hits(seed):
        command = [*COMMAND, "train", *settings, f"--seed={seed}", f"--learning-rate=0.{seed + 1}"]
        log = subprocess.run(
            command, env=environment, cwd=tmp_path, check=True, capture_output=True, text=True
        ).stderr
        assert "Error reading" not in log
        return set(re.findall(r"compilation cache hit for 'jit_(\w+)'", log))

    assert not hits(0)
    (entry,) = (tmp_path / "compiled").glob("*run_epoch*-cache")
    entry.write_bytes(entry.read_bytes()[:1000])
    assert hits(1) == {"initial_state", "_answer"}
    assert hits(2) == {"initial_state", "_answer", "run_epoch"}
