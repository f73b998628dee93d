import jax
import numpy as np
import pytest

from jaxsapg._core import host


@pytest.mark.parametrize(
    "function",
    [
        lambda x: host.gaussian_filter(x, (0.8, 3.5), (0, 2)),
        lambda x: host.gaussian_filter(x, 2.0, (-2, -1), truncate=3),
        lambda x: host.median_filter(x, 3, (1, 2)),
        lambda x: host.median_filter(x, 7, (2,)),
        lambda x: host.cosine_transform(x, (0, 1, 2)),
        lambda x: host.cosine_transform(x, (0, 2), inverse=True),
    ],
)
def test_traced_filters_are_those_of_scipy(function, rng):
    x = rng.standard_normal((5, 6, 9))
    assert isinstance(function(x), np.ndarray)
    np.testing.assert_allclose(jax.jit(function)(x), function(x), atol=1e-5)


def test_known_values_compile_nothing_but_under_jit_nothing_is_eager(compilations):
    assert host.is_eager(np.ones(3))
    compilations.clear()
    assert host.xp.fft.fft(host.xp.ones(7))[0] == 7 and not compilations
    seen = []
    jax.eval_shape(lambda: seen.append(host.is_eager(np.ones(3))))
    assert seen == [False]
