import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, optimize

import jaxsapg as js
from jaxsapg.blind import _driver, _search
from jaxsapg.blind._descent import improvement
from jaxsapg.blind._differences import Differences
from jaxsapg.blind._prior import stepped
from jaxsapg.blind._pyramid import enlarged
from tests.truth import hook

KEY = jax.random.key(0)


def differences(y, shape, mask=None):
    mask = np.ones(y.shape, bool) if mask is None else mask
    return Differences.of(jnp.asarray(y), jnp.asarray(mask), 0.1, shape)


@pytest.mark.parametrize("shape", [(12,), (9, 10), (6, 5, 7)])
def test_a_mean_over_half_of_a_spectrum_obeys_parseval(shape, rng):
    x = rng.standard_normal(shape)
    found = differences(x, shape).mean(abs(np.fft.rfftn(x)) ** 2)
    assert found == pytest.approx(np.sum(x**2), rel=1e-5)


def test_no_difference_crosses_a_gap_or_a_border(rng):
    y, mask = rng.standard_normal((6, 8)), np.ones((6, 8), bool)
    y[2, 3], mask[2, 3] = 1e9, False
    data = differences(y, (6, 10), mask)
    assert [int(each.sum()) for each in data.seen] == [5 * 8 - 2, 6 * 7 - 2]
    assert sum(np.sum(v**2) for v in data.values) == pytest.approx(38 + 40, rel=1e-5)


def test_the_perturbation_has_the_priors_precision_as_its_covariance(rng):
    shape = (4, 5)
    a, b = rng.uniform(1, 2, (2, *shape))
    c = rng.uniform(-0.9, 0.9, shape)

    def energy(x):
        """The mean over a cell's four corners of uᵀWu."""
        down, across = jnp.roll(x, -1, 0) - x, jnp.roll(x, -1, 1) - x
        pairs = [
            (u, v) for u in (down, jnp.roll(down, -1, 1)) for v in (across, jnp.roll(across, -1, 0))
        ]
        return sum(jnp.sum(a * u**2 + b * v**2 + 2 * c * u * v) for u, v in pairs) / 8

    precision = jax.hessian(energy)(jnp.zeros(shape)).reshape(20, 20)
    draw = lambda white: _search._prior_noise(jnp.array([a, b, c]), white)  # noqa: E731
    root = np.asarray(jax.jacobian(draw)(jnp.zeros((3, *shape)))).reshape(20, -1)
    np.testing.assert_allclose(root @ root.T, precision, atol=1e-5)


def test_four_conjugate_gradients_solve_four_equations(rng):
    root, b = rng.standard_normal((4, 4)), rng.standard_normal(4)
    matrix = jnp.asarray(root @ root.T + np.eye(4))
    times = lambda x: jnp.sum(matrix * x[None], 1)  # noqa: E731
    found = improvement(times, jnp.asarray(b), 1 / jnp.diag(matrix), lambda u, v: jnp.sum(u * v))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, b), atol=1e-3)


@pytest.mark.parametrize("is_near", [False, True])
def test_a_step_is_the_non_negative_least_squares_kernel_of_a_known_scene(is_near, rng):
    shape, start = (24, 20), np.full((3, 5), 1 / 15)
    data, scene, y = differences(np.zeros(shape), shape), *rng.standard_normal((2, *shape))
    y += ndimage.convolve(scene, rng.uniform(-0.1, 0.3, start.shape), mode="wrap")
    # Sharpened, so that the softness which the model adds leaves it white.
    modes = np.fft.rfftn(scene) / data.softness
    score = modes.conj() * (np.fft.rfftn(y) - modes * data.transfer(jnp.asarray(start)))
    prior = js.blind.KernelPrior(0, 0, near=start if is_near else None)
    found = stepped(prior, data, jnp.asarray(start), score, abs(modes) ** 2)

    units = np.eye(15).reshape(15, 3, 5)
    rows = np.transpose([ndimage.convolve(scene, each, mode="wrap").ravel() for each in units])
    spread = ndimage.convolve(start, np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256, mode="constant")
    rows = np.vstack([rows, is_near * np.diag(1 / spread.ravel())])
    expected = optimize.nnls(rows, np.r_[y.ravel(), is_near * (start / spread).ravel()])[0]
    assert (expected == 0).any() or is_near
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-3)


def test_the_prior_prefers_a_connected_kernel_to_its_pixels_scattered(rng):
    prior, connected = js.blind.KernelPrior(), jnp.asarray(hook())
    scattered = jnp.asarray(rng.permutation(hook().ravel()).reshape(15, 15))
    assert prior(connected) < 0.8 * prior(scattered)
    # Far from the track the local mean is 0, and a little light there costs sparsity / ε.
    assert jax.grad(prior)(connected, 1e-3)[0, 14] == pytest.approx(5e3, rel=1e-3)


def test_a_try_is_confirmed_by_a_shifted_copy_and_not_by_its_reverse():
    tries = jnp.array([hook()[::-1, ::-1], hook(), np.roll(hook(), (1, -2), (0, 1))])
    kernel, agreement = _driver._best(tries, jnp.array([0.0, 2, 1]))
    np.testing.assert_array_equal(kernel, tries[1])
    assert agreement == pytest.approx(1, abs=1e-3)
    assert _driver._best(tries, jnp.array([3.0, 2, 1]))[1] < 0.85


def test_enlarging_keeps_the_sum_centres_the_kernel_and_scales_its_spread():
    kernel = np.roll(np.pad(js.psf.gaussian(1.5), 3), (2, -1), (0, 1))
    found = np.asarray(enlarged(jnp.asarray(kernel), np.array([2.0, 1.0]), (31, 21)))
    offsets = np.indices(found.shape) - np.array([15, 10])[:, None, None]
    np.testing.assert_allclose(
        [found.sum(), *np.sum(found * offsets, (1, 2))], [1, 0, 0], atol=1e-4
    )
    # Linear interpolation at half steps adds a variance of 1/2.
    np.testing.assert_allclose(np.sum(found * offsets**2, (1, 2)), [9.5, 2.25], rtol=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.blind.coarse_to_fine(KEY, np.ones((9, 9, 9)), 3), "give a rough PSF"),
        (lambda: js.blind.coarse_to_fine(KEY, np.ones((20, 40)), 11), "at most half"),
        (lambda: js.blind.coarse_to_fine(KEY, np.ones((20, 40)), (3, 3, 3)), "one side for each"),
        (lambda: js.blind.coarse_to_fine(KEY, np.full(20, np.nan), 3), "Mask those"),
        (lambda: js.blind.refine(np.ones(20), np.ones((3, 3))), "2 axes, but y has 1"),
        (lambda: js.blind.refine(np.ones(20), np.zeros(3)), "no positive entry"),
        (lambda: js.blind.refine(np.ones(20), np.ones(3), mask=np.ones(3)), "the mask has shape"),
        (lambda: js.blind.KernelPrior(-1), "cannot be negative"),
        (lambda: js.psf.Blind(2.5), "size of a blind PSF"),
        (lambda: js.restore(np.eye(16), psf="blind"), "too few"),
        (lambda: js.restore(np.ones((8, 32, 32)), psf="blind"), "--refine-psf"),
        (lambda: js.restore(np.eye(32), psf=js.psf.Blind(start="gaussian")), "needs its size"),
        (lambda: js.restore(np.eye(32), psf=js.psf.Blind(3, "box:5")), "more than the size"),
    ],
)
def test_bad_input_is_refused_with_its_cure(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@settings(derandomize=True, deadline=None)
@given(st.text(max_size=6) | st.integers(-5, 10**6).map(str))
def test_the_text_after_blind_is_a_size_or_is_refused_in_words(text):
    try:
        found = js.psf.prepare(f" Blind:{text}")
    except ValueError as error:
        assert "blind:SIZE" in str(error)
    else:
        assert found.size == int(text) >= 3
