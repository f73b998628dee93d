import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxsapg._core import random


def test_the_generator_is_threefry_and_its_draws_are_normal(key):
    from jax.extend.random import threefry_2x32

    counters = jnp.arange(8, dtype=jnp.uint32)
    expected = threefry_2x32(jax.random.key_data(key), jnp.concatenate([counters, 0 * counters]))
    np.testing.assert_array_equal(np.concatenate(random.threefry(key, counters)), expected)
    assert stats.kstest(np.asarray(random.normal(key, (400_000,))), "norm").pvalue > 0.01
