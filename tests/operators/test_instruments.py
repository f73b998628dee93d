"""Each instrument's operator against an independent implementation, and the algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse as jax_sparse
from scipy import interpolate, ndimage, sparse

import jaxsapg as js
from jaxsapg import operators as op
from jaxsapg._core.unknown import fill

ANGLES = np.array([0, 17, 45, 90, 133, 200, 311.5])


def applied(operator, x):
    return np.asarray(jax.jit(lambda operator, x: operator(x))(operator, jnp.asarray(x)))


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def blob(shape, width=2.5, at=(-4, 7)):
    """A Gaussian, and its integral along lines of these offsets and angles."""
    row, column = (np.arange(n) - n // 2 - c for n, c in zip(shape, at, strict=True))

    def integral(offset, radians):
        gap = offset - at[1] * np.cos(radians) + at[0] * np.sin(radians)
        return np.sqrt(2 * np.pi) * width * np.exp(-(gap**2) / (2 * width**2))

    return np.exp(-np.add.outer(row**2, column**2) / (2 * width**2)), integral


@pytest.mark.parametrize("circle", [False, True])
def test_radon_is_scikit_images(circle):
    x = ndimage.gaussian_filter(skimage.data.shepp_logan_phantom(), 4)[::8, ::8]
    x *= np.hypot(*np.indices(x.shape) - 25) < 25
    radon = op.Radon(x.shape, ANGLES, detectors=50 if circle else None)
    # The two interpolate differently. A shift of half a pixel gives 8 %.
    assert relative_error(applied(radon, x), skimage.transform.radon(x, ANGLES, circle)) < 0.015


# Linear interpolation adds a variance of 1/6 to the blob's 6.25, which changes it by about 1 %.
def test_radon_gives_the_line_integrals_of_each_slice():
    x, integral = blob((31, 40))
    radon = op.Radon((2, *x.shape), ANGLES, detectors=50, spacing=0.7, centre=22.3)
    exact = integral(0.7 * (np.arange(50)[:, None] - 22.3), np.radians(ANGLES))
    assert relative_error(applied(radon, [x, -x]), [exact, -exact]) < 0.015


def test_a_fan_beam_gives_the_integrals_from_its_source_to_its_detectors():
    (x, integral), beam = blob((31, 40)), op.FanBeam((31, 40), ANGLES, 40, 25)
    turn, count = np.radians(ANGLES), beam.output_shape[0]
    # As column + i·row. The source is above the picture at 0°.
    source = -40j * np.exp(-1j * turn)
    ends = (65 / 40 * (np.arange(count)[:, None] - count // 2) + 25j) * np.exp(-1j * turn)
    normal = (ends - source) / np.abs(ends - source) / 1j
    exact = integral((source * normal.conj()).real, -np.angle(normal))
    assert relative_error(applied(beam, x), exact) < 0.015


@pytest.mark.parametrize(
    "geometry",
    [
        {"source_distance": 30, "detector_distance": 11},
        {"source_distance": 14, "detectors": 9, "centre": 1.3},
        {"source_distance": 50, "spacing": 0.3},
        {"source_distance": 50, "spacing": 3.0},
        {"source_distance": 7.3, "detectors": 40},
    ],
)
def test_a_fan_beams_adjoint_is_the_transpose_of_its_matrix(geometry):
    beam = op.FanBeam((9, 11), [0, 38, 45, 90, 141, 222, 315], **geometry)
    shape = beam.output_shape
    matrix = jax.jit(jax.jacfwd(lambda x: beam(x)))(jnp.zeros(beam.shape))
    rays = np.eye(np.prod(shape), dtype="f4").reshape(-1, *shape)
    spread = jax.jit(jax.vmap(lambda y: beam.adjoint(y)))(rays)
    np.testing.assert_allclose(spread.reshape(matrix.shape), matrix, atol=2e-5)


def test_a_projectors_start_is_a_filtered_back_projection():
    x, radon = blob((31, 40))[0], op.Radon((31, 40), np.arange(0, 180, 4))
    assert relative_error(jax.jit(lambda x: radon.rough_inverse(radon(x)))(x), x) < 0.1


def test_coils_are_numpys_transforms(rng):
    x, *coils = rng.normal(size=(4, 5, 6)) + 1j * rng.normal(size=(4, 5, 6))
    lines = rng.random((5, 1)) < 0.6
    expected = lines * np.fft.fft2(np.array(coils) * x, norm="ortho")
    np.testing.assert_allclose(applied(op.MultiCoil(coils, lines), x), expected, atol=1e-5)


def test_a_complex_signal_is_weighted_and_blurred_as_by_scipy(rng):
    (x, weights), kernel = rng.normal(size=(2, 7)) + 1j * rng.normal(size=(2, 7)), [1.0, 3.0, -2.0]
    operator = op.Complex(op.Convolution(kernel, 7)) @ op.Diagonal(weights, dtype=complex)
    expected = ndimage.convolve(weights * x, kernel, mode="wrap")
    np.testing.assert_allclose(applied(operator, x), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(7,), (5, 6), (3, 4, 5)])
def test_non_uniform_samples_are_the_direct_sum(shape, rng):
    x, frequencies = rng.normal(size=shape), rng.uniform(-0.5, 0.5, (2, 9, len(shape)))
    places = np.indices(shape).reshape(len(shape), -1) - np.array(shape)[:, None] // 2
    expected = np.exp(-2j * np.pi * frequencies @ places) @ x.ravel() / np.sqrt(x.size)
    assert relative_error(applied(op.NonUniformFourier(frequencies, shape), x), expected) < 1e-4


def test_a_varying_blur_spreads_each_pixel_by_its_own_psf(rng):
    x, psfs, nodes = rng.normal(size=(9, 12)), rng.random((2, 3, 4, 3)), ([1, 6.5], [0, 3, 9])
    at, expected = interpolate.RegularGridInterpolator(nodes, psfs), np.zeros(x.shape)
    for pixel in np.ndindex(x.shape):
        point = np.zeros(x.shape)
        point[pixel] = x[pixel]
        expected += ndimage.convolve(point, at(np.clip(pixel, [1, 0], [6.5, 9]))[0], mode="wrap")
    found = applied(op.VaryingBlur(psfs, x.shape, nodes=nodes), x)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    "convert",
    [
        sparse.csr_array,
        sparse.dia_matrix,
        jax_sparse.BCSR.fromdense,
        lambda matrix: jax_sparse.BCOO.fromdense(matrix, nse=40),
    ],
    ids=["csr", "dia", "bcsr", "padded bcoo"],
)
def test_sparse_matrices_are_their_dense_ones(convert, rng):
    matrix, x = rng.normal(size=(5, 12)) * (rng.random((5, 12)) < 0.3), rng.normal(size=(3, 4))
    found = applied(op.Sparse(convert(matrix), x.shape), x)
    np.testing.assert_allclose(found, matrix @ x.ravel(), atol=1e-5)


def test_sums_multiples_and_stacks_keep_a_shared_basis(rng):
    x, kernels = rng.normal(size=(5, 6)), rng.normal(size=(2, 3, 3))
    blurs = [op.Convolution(kernel, x.shape) for kernel in kernels]
    blurred = np.array([ndimage.convolve(x, kernel, mode="wrap") for kernel in kernels])
    mixed = np.float64(0.5) * sum(blurs) - op.Identity(x.shape)
    np.testing.assert_allclose(applied(mixed, x), blurred.mean(0) - x, atol=1e-5)
    np.testing.assert_allclose(applied(op.Stack(*blurs), x), blurred, atol=1e-5)
    for operator in (mixed, op.Stack(*blurs), op.Diagonal(x) + op.Mask(x > 0)):
        assert jax.eval_shape(lambda: operator.gram()).exact  # noqa: B023


@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(1, 9), st.integers(1, 9)),
    st.lists(st.floats(-400, 400), min_size=1, max_size=4),
    st.floats(0.3, 3),
)
def test_radons_adjoint_is_its_transpose(shape, angles, spacing):
    radon, rng = op.Radon(shape, angles, spacing=spacing), np.random.default_rng(0)
    x, y = rng.normal(size=shape), rng.normal(size=radon.output_shape)
    image, back = jax.jit(lambda x, y: (radon(x), radon.adjoint(y)))(x, y)
    assert np.vdot(image, y) == pytest.approx(np.vdot(x, back), abs=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: op.Identity(3) + op.Identity(4), "cannot add"),
        (lambda: op.Identity(3) * np.ones(3), r"Diagonal\(weights\) @ A"),
        (lambda: op.Stack(op.Identity(4), op.Downsample(4, 2)), "its own likelihood"),
        (lambda: op.MultiCoil(np.ones((2, 8))) @ op.Wavelet(8).T, "operators.Complex"),
        (lambda: op.MultiCoil(np.ones((4, 6, 2)), np.ones((4, 6))), "coils come first"),
        (lambda: op.NonUniformFourier([[3.0]], 8), "cycles per pixel"),
        (lambda: op.FanBeam((64, 64), [0], 0.5), "outside the picture"),
        (lambda: op.Radon(8, [0]), "must be a picture"),
        (lambda: op.VaryingBlur(np.ones((9, 5, 5)), (8, 8)), "grid rows"),
        (lambda: op.Sparse(sparse.eye(4), (3, 3)), "cannot map"),
        (lambda: op.Probed(js.Unknown(1.0) * op.Identity(3)), "unknowns"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("distances", [(), (30.0, 10.0)], ids=["parallel", "fan"])
def test_a_centre_that_is_unknown_moves_the_views_as_a_known_one_does(distances, rng):
    kind = op.FanBeam if distances else op.Radon
    x = ndimage.gaussian_filter(rng.random((12, 12)), 1.5).astype("f4")

    def views(centre):
        return kind(x.shape, [10, 70, 130], *distances, detectors=20, centre=centre)

    def fitted(centre):
        return fill(views(js.Unknown()), {"centre": centre})(x)

    value, slope = jax.jit(lambda at: jax.jvp(fitted, (at,), (1.0,)))(9.3)
    np.testing.assert_allclose(value, views(9.3)(x), atol=1e-4)
    change = (views(9.31)(x) - views(9.29)(x)) / 0.02
    assert np.linalg.norm(slope - change) < 0.05 * np.linalg.norm(change)
