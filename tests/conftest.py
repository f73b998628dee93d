import atexit
import gc
import os
import shutil
import tempfile

# Workers that each keep to a core do not wait on each other's threads. Libraries count the cores
# as they load, so this comes first.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    _cores, _worker = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER"][2:])
    os.sched_setaffinity(
        0, _cores[_worker % len(_cores) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]
    )

# A plugin may load NumPy in a worker before that, so they inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest

from tests.accelerator import round_products

pytest.register_assert_rewrite("tests.claims")
# Tracing makes many short-lived objects, and each full collection walks all of JAX's caches.
gc.set_threshold(50_000, 20, 100)
# The tests spend most of their time compiling, and these halve it. XLA aborts on a flag that it
# does not know, so they are tied to its version. Set XLA_FLAGS, even empty, to test without them.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )
jax.config.update("jax_traceback_in_locations_limit", 0)
# The workers of one run share what they compile.
if "JAXSAPG_TEST_CACHE" not in os.environ:
    os.environ["JAXSAPG_TEST_CACHE"] = tempfile.mkdtemp(prefix="jaxsapg-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXSAPG_TEST_CACHE"], ignore_errors=True)
jax.config.update("jax_compilation_cache_dir", os.environ["JAXSAPG_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# Some users run this way, so the whole library must.
jax.config.update("jax_numpy_rank_promotion", "raise")
round_products()


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True)
def _optimise_only_heavy_tests(request):
    """Unoptimised code compiles in about half the time, and runs up to four times slower."""
    is_heavy = request.node.get_closest_marker("heavy") is not None
    jax.config.update("jax_disable_most_optimizations", not is_heavy)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry whenever JAX compiles something."""
    # What earlier tests compiled must not make `restore` clear the caches within this one.
    monkeypatch.setattr("jaxsapg._storage.compiled._added", 0)
    events = []

    def listen(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
