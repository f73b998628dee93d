import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg.runs import _replicate

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="others keep to vmap")


def plain(x):
    return jnp.sum(x * jnp.arange(2.0**15) / 2**15)


def with_batched_lapack(x):
    return plain(x) + jnp.linalg.eigvalsh(jnp.ones((4, 2, 2)) * x)[0, 0]


def with_a_callback(x):
    return plain(jax.pure_callback(lambda x: x, jax.typeof(x), x, vmap_method="sequential"))


@pytest.mark.parametrize(
    ("study", "options", "has_threads"),
    [
        (plain, {}, True),
        (plain, {"batch_size": 4}, False),
        (with_batched_lapack, {}, False),
        (with_a_callback, {}, False),
    ],
)
def test_large_replicates_get_threads_where_that_is_safe(study, options, has_threads, monkeypatch):
    used, map_rows = set(), _replicate.map_rows

    def watched(*arguments):
        used.add(threading.current_thread())
        return map_rows(*arguments)

    monkeypatch.setattr(_replicate, "map_rows", watched)
    inputs = np.arange(37, dtype="f4")
    found = js.replicate(study, inputs, **options)
    np.testing.assert_allclose(found, inputs * (2**15 - 1) / 2, rtol=1e-4)
    assert (used != {threading.current_thread()}) == has_threads
