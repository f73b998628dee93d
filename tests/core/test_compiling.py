import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsapg._core import compiling


@pytest.fixture
def flags(monkeypatch):
    def set_to(text):
        monkeypatch.setenv("XLA_FLAGS", text)
        compiling._options.cache_clear()

    jnp.zeros(1)  # XLA reads its flags once, as it starts
    yield set_to
    compiling._options.cache_clear()


def test_a_function_with_options_also_runs_within_transformations(flags):
    flags("")
    cube = compiling.filter_jit(lambda x: x**3)
    two = np.float32(2)
    assert cube(two) == jax.jit(cube)(two) == jax.jit(lambda: cube(two))() == 8
    assert jax.grad(cube)(two) == jax.jit(jax.vmap(jax.grad(cube)))(two[None])[0] == 12


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are the CPU's")
def test_the_users_flags_win_and_an_option_that_xla_lacks_is_left_out(flags, monkeypatch):
    monkeypatch.setattr(compiling, "_LOOPS", {"xla_backend_optimization_level": 2, "xla_none": 1})
    flags("")
    assert compiling._options(False) == {"xla_backend_optimization_level": 2}
    flags("--xla_backend_optimization_level=3")
    assert not compiling._options(False)


def test_the_next_program_is_compiled_once_on_another_thread_and_only_by_a_first_call(compilations):
    x, traced_on, started = jax.device_put(np.ones(3, "f4")), [], []
    first = compiling.filter_jit(lambda x: x + 1)

    @compiling.filter_jit
    def second(x):
        traced_on.append(threading.current_thread())
        return 2 * x

    def both():
        with compiling.meanwhile(lambda: started.append(compiling.compile_ahead(second, x))):
            y = first(x)
        compilations.clear()
        return np.asarray(second(y)), len(compilations)

    for _ in range(2):
        result, compiled = both()
        assert result.tolist() == [4, 4, 4] and not compiled
    assert len(started) == len(traced_on) == 1 and traced_on[0] is not threading.current_thread()


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_an_error_in_compiling_ahead_is_raised_only_by_the_call_itself():
    first, second = compiling.filter_jit(jnp.sin), compiling.filter_jit(lambda x: x.reshape(5))
    with compiling.meanwhile(lambda: compiling.compile_ahead(second, np.ones(3))):
        first(np.ones(3))
    with pytest.raises(TypeError, match="reshape"):
        second(np.ones(3))
