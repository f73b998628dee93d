import jax
import jax.numpy as jnp
import pytest
import scipy.linalg  # noqa: F401 - it loads a second OpenBLAS
import threadpoolctl

from jaxsapg._core import threads


def counts():
    libraries = threadpoolctl.threadpool_info()
    return {each["num_threads"] for each in libraries if each["internal_api"] == "openblas"}


@pytest.mark.skipif(not counts(), reason="NumPy has another BLAS")
def test_openblas_gets_its_threads_back_when_the_last_of_two_overlapping_blocks_ends():
    first, second = threads.one_blas_thread(), threads.one_blas_thread()
    with threadpoolctl.threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in counts()
        second.__exit__(None, None, None)
        assert counts() == {2}


def test_other_threads_work_in_the_callers_precision():
    with jax.enable_x64():
        kinds = threads.in_threads(lambda _: jnp.result_type(float), [0, 1], True)
    assert kinds == ["float64"] * 2
