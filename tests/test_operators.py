import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from scipy import ndimage, stats

from jaxsapg import operators as op
from jaxsapg import psf
from jaxsapg._core import random
from tests.truth import dense, flat

RNG = np.random.default_rng(0)
SHAPE = (4, 6)
SEEN = RNG.random(SHAPE) < 0.6
BLUR = op.Convolution(RNG.normal(size=(3, 2)), SHAPE)
OPERATORS = {
    "identity": op.Identity(SHAPE),
    "convolution": BLUR,
    "convolution along one axis": op.Convolution(RNG.normal(size=4), (5, 3), axes=[0]),
    "mask": op.Mask(SEEN),
    "masked blur": op.Mask(SEEN) @ BLUR,
    "tall matrix": op.Matrix(RNG.normal(size=(7, 4)), SHAPE),
    "wide matrix": op.Matrix(RNG.normal(size=(3, 8))),
    "function": op.Function(lambda x: jnp.cumsum(x, 0)[::2], SHAPE),
    "gradient": op.Gradient(SHAPE, spacing=(2, 1)),
    "periodic gradient": op.Gradient((3, 5), periodic=True),
    "wavelet": op.Wavelet((8, 4), "db2", 2),
    "frame": op.HaarFrame((5, 3), 2),
    "blurred frame synthesis": BLUR @ op.HaarFrame(SHAPE, 1).T,
    "fourier sampling": op.FourierSampling(SEEN),
    "downsampled blur": op.Downsample(SHAPE, 2) @ BLUR,
}


@pytest.mark.parametrize("name", OPERATORS)
def test_adjoint_norm_and_structure_match_the_dense_matrix(name):
    operator = OPERATORS[name]
    matrix = dense(operator, operator.shape)
    normal = dense(lambda x: operator.adjoint(operator(x)), operator.shape)
    np.testing.assert_allclose(normal, matrix.T @ matrix, atol=1e-4)

    u = jax.tree.map(
        lambda leaf: leaf + RNG.normal(size=leaf.shape), operator(jnp.ones(operator.shape))
    )
    np.testing.assert_allclose(flat(operator.adjoint(u)), matrix.T @ flat(u), atol=1e-4)

    gram = operator.gram()
    structure = dense(gram._times, operator.shape)
    assert np.linalg.eigvalsh(structure - normal).min() > -1e-4
    assert operator.norm() >= np.linalg.norm(matrix, 2) * (1 - 1e-5)
    if gram.exact:
        np.testing.assert_allclose(structure, normal, atol=1e-4)
        assert operator.norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-5)


@pytest.mark.parametrize(
    ("shape", "size"), [((13,), (4,)), ((7, 10), (4, 3)), ((5, 6, 7), (2, 3, 4)), ((4, 5), (7, 6))]
)
def test_convolution_is_scipys(shape, size, rng):
    x, kernel = rng.normal(size=shape), rng.normal(size=size)
    tiled = ndimage.convolve(np.tile(x, [3] * x.ndim), kernel, mode="wrap")[
        tuple(slice(n) for n in shape)
    ]
    np.testing.assert_allclose(op.Convolution(kernel, shape)(jnp.asarray(x)), tiled, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db2", "sym3", "db4"])
def test_wavelets_are_pywavelets(name, rng):
    x = rng.normal(size=(16, 8))
    expected, slices = pywt.coeffs_to_array(pywt.wavedec2(x, name, "periodization", 2))
    wavelet = op.Wavelet(x.shape, name, 2)
    np.testing.assert_allclose(jax.jit(wavelet.__call__)(x), expected, atol=1e-5)
    assert (wavelet.level_labels[slices[0]] == 2).all()
    assert (wavelet.level_labels[slices[2]["dd"]] == 0).all()
    assert len(np.unique(wavelet.subband_labels[slices[1]["ad"]])) == 1


def test_the_frame_has_the_energies_of_the_stationary_transform(rng):
    x = rng.normal(size=(8, 8))
    approximation, *levels = pywt.swt2(x, "haar", 2, trim_approx=True, norm=True)
    expected = [np.sum(np.square(level)) for level in [*levels[::-1], approximation]]
    frame = op.HaarFrame(x.shape, 2)
    energies = np.bincount(
        frame.level_labels.ravel(), np.sum(np.square(frame(jnp.asarray(x))), (1, 2))
    )
    np.testing.assert_allclose(energies, expected, rtol=1e-5)


def test_a_radial_mask_is_symmetric_lines_through_the_origin():
    mask = op.radial_mask((16, 16), 2)
    assert mask[0].all() and mask[:, 0].all() and mask.sum() == 31


@pytest.mark.parametrize("shape", [(4, 6), (3, 5)])
def test_noise_drawn_in_fourier_space_is_white(shape, key):
    basis = op.Convolution(np.ones((1, 1)), shape).gram().basis
    draws = jax.vmap(lambda k: basis.synthesise(basis.white_noise(k, shape)))(
        jax.random.split(key, 20_000)
    )
    np.testing.assert_allclose(
        np.cov(np.reshape(draws, (20_000, -1)).T), np.eye(np.prod(shape)), atol=0.04
    )


def test_the_generator_is_threefry_and_its_draws_are_normal(key):
    from jax.extend.random import threefry_2x32

    counters = jnp.arange(8, dtype=jnp.uint32)
    expected = threefry_2x32(jax.random.key_data(key), jnp.concatenate([counters, 0 * counters]))
    np.testing.assert_array_equal(np.concatenate(random.threefry(key, counters)), expected)
    assert stats.kstest(np.asarray(random.normal(key, (400_000,))), "norm").pvalue > 0.01


def test_parametric_psfs_match_their_formulas():
    def kernel(family, **values):
        return np.asarray(psf.Parametric(family, reach=6, **values).kernel())

    np.testing.assert_allclose(kernel("gaussian", width=1.5), psf.gaussian(1.5), atol=1e-7)
    slanted = stats.multivariate_normal(cov=[[1, 0.9], [0.9, 2.25]]).pdf(
        np.moveaxis(np.indices((13, 13)) - 6, 0, -1)
    )
    np.testing.assert_allclose(
        kernel("anisotropic", width_y=1, width_x=1.5, correlation=0.6),
        slanted / slanted.sum(),
        atol=1e-6,
    )
    moffat = kernel("moffat", width=2, exponent=2.5)
    assert moffat[6, 8] == pytest.approx(moffat[6, 6] / 2, rel=1e-5)
    assert np.abs(kernel("disk", radius=3.2) - np.pad(psf.disk(3.2), 3)).sum() < 0.08


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: op.Convolution(np.ones(3), (4, 4)), "kernel has 1 axes"),
        (lambda: op.Convolution([[np.nan]], (4, 4)), "NaN"),
        (lambda: op.Function(lambda x: x + 1, 4), "not linear"),
        (lambda: op.Identity(3) @ op.Identity(4), "cannot compose"),
        (lambda: op.Wavelet((12, 12), levels=3), "divisible by 8"),
        (lambda: op.Wavelet(8, "bior2.2"), "no orthonormal wavelet"),
        (lambda: psf.parse("gaussian:1,5"), "point for decimals"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
