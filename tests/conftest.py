import gc
import importlib.metadata
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

# The suite compiles hundreds of tiny programs, and XLA's older, unoptimised code generator does
# that several times faster. XLA aborts on a flag it does not know, hence the version check.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_parallel_codegen_split_count=1",
    )
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # Only profilers read these.
os.environ["HF_ENDPOINT"] = "http://127.0.0.1:9"  # No test may reach the real Hub.
os.environ["HF_UPDATE_DOWNLOAD_COUNTS"] = "0"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["HF_DATASETS_DISABLE_PROGRESS_BARS"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    phases=[Phase.explicit, Phase.generate],  # Shrinking would compile each attempt.
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Spares every later collection a walk through all that was imported.


@pytest.fixture(scope="session", autouse=True)
def private_caches(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    os.environ["DISINHIBIT_CACHE"] = str(folder / "disinhibit")
    os.environ["HF_HOME"] = str(folder / "huggingface")


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


def _folder_from(variable):
    if variable not in os.environ:
        pytest.skip(f"{variable} does not name a folder")
    return Path(os.environ[variable])


@pytest.fixture
def cases_folder():
    return _folder_from("DISINHIBIT_CASES")


@pytest.fixture
def mnist_folder():
    return _folder_from("DISINHIBIT_MNIST")


@pytest.fixture
def faults_folder():
    return _folder_from("DISINHIBIT_FAULTS")
