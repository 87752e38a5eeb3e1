import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxmest.engine import choice, devices, program_cache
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


def pytest_configure(config):
    # The quick tests run little of what they compile, and unoptimised code compiles sooner.
    is_quick = config.option.markexpr == "not slow"
    setting = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(is_quick)))
    jax.config.update("jax_disable_most_optimizations", setting == "1")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    # The tests' own programs hold memory maps too, of which a process has a limited number.
    yield
    jax.clear_caches()
    program_cache.programs.clear()
    choice.ledger.clear()


@pytest.fixture(params=["interpreted", "compiled"])
def both_ways(request, monkeypatch):
    """Run a test twice, with every choice that is left to the engine made one way."""
    monkeypatch.setattr(choice, "compiling_pays", lambda work: request.param == "compiled")


@pytest.fixture
def accelerator(monkeypatch):
    """Treat the CPU as an accelerator."""
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)


@pytest.fixture(params=["cpu", "accelerator"])
def both_branches(request):
    """Run a test twice: one replicate at a time, and all of a chunk at once."""
    if request.param == "accelerator":
        request.getfixturevalue("accelerator")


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
