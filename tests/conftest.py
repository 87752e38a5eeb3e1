import gc
import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxmest.engine.host.interpreter import NotInterpretedError
from jaxmest.engine.rows import choice
from jaxmest.engine.runtime import devices, program_cache
from tests import support

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=8,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The suite's workers already fill the cores, and scikit-learn's threads would spin for them.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# Most of the suite's time is compilation, and many tests compile the same programs.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", os.path.join(tempfile.gettempdir(), "jaxmest-test-cache")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

# Most tests run little of what they compile, so they compile in a hurry.
IS_HURRIED = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", IS_HURRIED)
jax.config.update("jax_traceback_in_locations_limit", 0)
if IS_HURRIED and jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

# A user's fit is compiled if the interpreter fails, which here would hide the interpreter's faults.
choice._LEFT_TO_THE_COMPILER = NotInterpretedError

gc.set_threshold(50_000)  # tracing makes many small objects


def pytest_runtest_setup(item):
    is_hurried = IS_HURRIED and not item.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", is_hurried)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(is_hurried))
    # Whether a fit is interpreted or compiled must not depend on the tests before it.
    choice.ledger.clear()


@pytest.fixture(autouse=True, scope="module")
def fresh_start():
    """A file meets no other's compiled programs, and its collections skip the objects so far."""
    program_cache.programs.clear()
    gc.collect()
    gc.freeze()


@pytest.fixture(params=support.slow_except(["interpreted", "compiled"], "interpreted"))
def both_ways(request, monkeypatch):
    """Run a test twice, with every choice that is left to the engine made one way."""
    monkeypatch.setattr(choice, "compiling_pays", lambda work: request.param == "compiled")


@pytest.fixture
def accelerator(monkeypatch):
    """Treat the CPU as an accelerator."""
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)


@pytest.fixture(params=support.slow_except(["cpu", "accelerator"], "cpu"))
def both_branches(request):
    """Run a test twice: one replicate at a time, and all of a chunk at once."""
    if request.param == "accelerator":
        request.getfixturevalue("accelerator")


@pytest.fixture
def terminal(monkeypatch):
    """Show progress bars as on a terminal."""
    monkeypatch.setenv("JAXMEST_PROGRESS", "1")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def study():
    return support.observational_study()


@pytest.fixture
def compiles():
    """A list that grows by one with each program that JAX lowers."""
    events = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
