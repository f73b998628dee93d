import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from scipy import ndimage, signal, sparse

import jaxsapg as js
from jaxsapg import operators as op
from jaxsapg import psf, testing
from tests.truth import assert_all_classes, dense

RNG = np.random.default_rng(0)
SHAPE = (4, 6)
SEEN = RNG.random(SHAPE) < 0.6
BLUR = op.Convolution(RNG.normal(size=(3, 2)), SHAPE)
COILS = RNG.normal(size=(2, *SHAPE)) + 1j * RNG.normal(size=(2, *SHAPE))
OPERATORS = {
    "identity": op.Identity(SHAPE),
    "convolution": BLUR,
    "decay": op.Decay(SHAPE, 2.0, 0.7, axis=0),
    "convolution along one axis": op.Convolution(RNG.normal(size=4), (5, 3), axes=[0]),
    "mask": op.Mask(SEEN),
    "masked blur": op.Mask(SEEN) @ BLUR,
    "tabulated": op.Tabulated(op.Mask(SEEN) @ BLUR),
    "tall matrix": op.Matrix(RNG.normal(size=(7, 4)), SHAPE),
    "wide matrix": op.Matrix(RNG.normal(size=(3, 8))),
    "function": op.Function(lambda x: jnp.cumsum(x, 0)[::2], SHAPE),
    "gradient": op.Gradient(SHAPE, spacing=(2, 1)),
    "periodic gradient": op.Gradient((3, 5), periodic=True),
    "gradient along four axes": op.Gradient((2, 2, 2, 2), spacing=(0.1, 1, 1, 2)),
    "scaled blur behind a mask": op.Mask(SEEN) @ (3 * op.Function(jnp.flip, SHAPE)),
    "hessian": op.Hessian(SHAPE, spacing=(2, 1)),
    "hessian of thin slices": op.Hessian((2, 4, 2), axes=(0, 1)),
    "wavelet": op.Wavelet((8, 4), "db2", 2),
    "frame": op.HaarFrame((5, 3), 2),
    "blurred frame synthesis": BLUR @ op.HaarFrame(SHAPE, 1).T,
    "fourier sampling": op.FourierSampling(SEEN),
    "downsample": op.Downsample(SHAPE, 2),
    "downsampled blur": op.Downsample(SHAPE, 2) @ BLUR,
    "diagonal": op.Diagonal(RNG.normal(size=6), SHAPE),
    "phase mask": op.Diagonal(COILS[0]),
    "sum of blurs": 2 * BLUR - op.Identity(SHAPE) / 3,
    "sum without a basis": BLUR + op.Mask(SEEN),
    "stack": op.Stack(op.Mask(SEEN) @ BLUR, op.FourierSampling(SEEN), op.Identity(SHAPE)),
    "sparse": op.Sparse(sparse.random(10, 24, 0.2, rng=RNG), SHAPE, (2, 5)),
    "radon": op.Radon(SHAPE, [0, 31, 100], spacing=1.3, centre=2.4),
    "fan beam": op.FanBeam(SHAPE, [10, 250], 9, 4, detectors=4),
    "varying blur": op.VaryingBlur(RNG.normal(size=(2, 3, 3, 2)), SHAPE),
    "non-uniform": op.NonUniformFourier(RNG.uniform(-0.5, 0.5, (5, 2)), SHAPE, dtype=complex),
    "coils": op.MultiCoil(COILS, SEEN),
    "probed": op.Probed(op.MultiCoil(COILS, SEEN[:, :1], dtype=float)),
    "complex blurs": op.Complex(BLUR) @ op.Complex(op.Convolution([[1.0, 0.3]], SHAPE)),
    "complex fourier sampling": op.FourierSampling(SEEN, dtype=complex) @ op.Complex(BLUR),
    "complex function": op.Tabulated(
        op.Function(lambda x: 1j * x[0] + x[1].conj(), (2, 3), dtype=complex)
    ),
    "complex gradient": op.Complex(op.Gradient((3, 5), periodic=True)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_each_operator_passes_the_check(name):
    testing.check_operator(OPERATORS[name])


def test_no_operator_is_left_out():
    assert_all_classes(op, op.Operator, OPERATORS.values())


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


@pytest.mark.parametrize("rise", [None, 1.5, 6.0, 9.0])
def test_a_decay_is_scipys_recursive_filter_with_a_peak_of_one(rise, rng):
    x, decay = rng.normal(size=(2, 60)), op.Decay((2, 60), 6.0, rise)
    poles = np.poly(np.exp(-1 / np.array([6.0] + [rise] * bool(rise))))
    peak = signal.lfilter([1], poles, np.eye(60)[0]).max()
    np.testing.assert_allclose(decay(x), signal.lfilter([1 / peak], poles, x), atol=1e-4)
    np.testing.assert_allclose(decay.recursion()[: len(poles) - 1], -poles[1:], rtol=1e-5)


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


@pytest.mark.parametrize("shape", [(20, 20), (40, 40)], ids=["svd", "probes"])
def test_the_rank_of_an_operator_without_structure_is_measured(shape, rng):
    seen, blur = rng.random(shape) < 0.5, op.Convolution([[0.0, 1.0, 0.3]], shape)
    rank = jax.jit(lambda operator: operator.matrix_rank())(op.Mask(seen) @ blur)
    assert rank == pytest.approx(seen.sum(), rel=0.006)


def test_weights_of_zero_lower_the_rank_behind_log_z():
    weights = np.arange(48).reshape(6, 8) % 8 < 3
    gradient = op.Gradient((6, 8))
    rank = np.linalg.matrix_rank(np.tile(weights.ravel(), 2)[:, None] * dense(gradient, (6, 8)))
    assert js.priors.L1(1.0, gradient, weights=weights).mean_energy((6, 8)) == rank


@pytest.mark.parametrize(
    "make",
    [
        lambda z: op.Convolution(z, 5),
        lambda z: op.Convolution(js.Unknown(z, scale="linear"), 5),
        lambda z: op.Matrix(z[None]),
        lambda z: js.priors.Quadratic(mean=z),
        lambda z: js.priors.L1(weights=z),
        lambda z: js.priors.NonNegative().energy(z),
        lambda z: op.Convolution([1.0], 3) @ op.Diagonal(z),
        lambda z: op.Diagonal(z) @ op.Diagonal(z),
        lambda z: op.Complex(op.Diagonal(z)),
        lambda z: js.likelihoods.Gaussian(z.real, sigma=z),
        lambda z: js.likelihoods.CorrelatedGaussian(z.real, spectrum=z),
        lambda z: js.restore(np.arange(50.0), psf=z),
        lambda z: js.restore(np.tile(z, 20)),
    ],
)
def test_no_imaginary_part_is_dropped(make):
    with pytest.raises((ValueError, TypeError), match=r"real|complex"):
        make(np.array([1 + 1j, 2, 1]))


def test_the_hessian_of_a_quadratic_has_its_frobenius_norm():
    row, column = np.indices((6, 7)) * np.reshape([2.0, 0.5], (2, 1, 1))
    parts = op.Hessian((6, 7), spacing=(2, 0.5))(jnp.asarray(row**2 + 3 * row * column + 5 * row))
    np.testing.assert_allclose(np.linalg.norm(parts, axis=0)[1:-1, 1:-1], np.sqrt(4 + 2 * 9), 1e-5)
