"""Users' functions that JAX cannot trace."""

import numpy as np
import pytest
from scipy import ndimage

import jaxsapg as js

Y = np.arange(8.0)


def smoothed(x):
    return ndimage.uniform_filter(x, 3)


def branching(x, data, params):
    return -(x**2).sum() if x[0] > 0 else 0.0


def positive_part(x):
    return x[x > 0].sum()


def with_operator(key):
    data = js.likelihoods.Gaussian(Y, js.operators.Function(smoothed, 8), 1.0)
    js.solve_map(js.Model(data, js.priors.Quadratic(1.0)))


def with_log_joint(key):
    js.estimate(key, js.LatentModel(branching, Y, {"a": js.Unknown(1.0)}, Y))


def with_prior(key):
    prior = js.priors.Custom(positive_part, lambda x, t: x - x.clip(0, t), degree=1)
    js.estimate(key, js.Model(js.likelihoods.Gaussian(Y, sigma=1.0), prior))


@pytest.mark.parametrize(
    ("use", "name"),
    [(with_operator, "smoothed"), (with_log_joint, "branching"), (with_prior, "positive_part")],
)
def test_the_error_names_the_function_and_the_cure(use, name, key):
    with pytest.raises(TypeError, match=f"cannot compile the function '{name}'.*jax.numpy"):
        use(key)
