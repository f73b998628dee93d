"""`restore(y, operator=A)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage

import jaxsapg as js
from experiments import scanners
from jaxsapg import operators
from jaxsapg.restoration._instrument._whitening import Whitened, Whitening

SCENE = skimage.data.camera()[60:252:4, 160:352:4] / 255
DISTANCES, TIMES = np.linspace(0, 1, 40), np.linspace(0, 40, 150)
KERNEL = np.cos(np.outer(TIMES, DISTANCES)) * np.exp(-TIMES / 25)[:, None]
PEAKS = np.exp(-(((DISTANCES - 0.3) / 0.07) ** 2)) + 0.4 * np.exp(-(((DISTANCES - 0.7) / 0.1) ** 2))


def error_db(x, truth):
    return 10 * np.log10(np.mean(abs(x - truth) ** 2))


def codes(y, **options):
    with pytest.warns(js.RestorationWarning):
        return {each.code for each in js.restore(y, **options).findings}


def test_whitening_is_the_inverse_root_of_the_covariance(rng):
    weights, shared = rng.uniform(0.5, 2, (3, 4)), 0.7
    whitening = Whitening(jnp.asarray(weights), None, jnp.asarray(shared))
    matrix = np.reshape(jax.jacobian(lambda y: whitening(y))(jnp.zeros((3, 4))), (12, 12))
    offsets = shared * np.kron(np.eye(3), np.ones((4, 4)))
    covariance = np.diag(weights.ravel() ** -2.0) + offsets
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(12), atol=1e-5)

    y = rng.normal(size=(3, 4))
    np.testing.assert_allclose(whitening.undone(whitening(y)), y, atol=1e-5)
    expected = (offsets @ np.linalg.solve(covariance, y.ravel()))[::4]
    np.testing.assert_allclose(whitening.offsets(y), expected, atol=1e-5)


def test_a_whitened_operator_has_its_adjoint_and_bound(rng):
    coils = operators.MultiCoil(rng.normal(size=(2, 4, 5)) + 1j)
    mixing = jnp.array([[1, 0], [0.5j, 2]])
    js.testing.check_operator(
        Whitened(coils.as_real(), Whitening(jnp.ones((2, 4, 5)), mixing, None))
    )


RADON = operators.Radon((8, 8), [0, 90], detectors=8)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (np.ones(149), {}, r"shape \(149,\) but the operator gives \(150,\)"),
        (np.ones(150) * 1j, {}, "y is complex and the operator's values are not"),
        (np.zeros(150), {}, "nothing to restore"),
        (np.ma.masked_equal(np.arange(150) % 2, 1), {}, "nothing to restore"),
        (np.r_[np.nan, np.ones(149)], {}, "nan_is_missing"),
        (np.ones(150), {"psf": "gaussian:1"}, "psf or operator"),
        (np.ones(150), {"tile": 32}, "cannot be cut into tiles"),
        (np.ones(150), {"noise": "impulsive"}, "is for pictures"),
        (np.ones(150), {"mask": np.ones(40)}, "the mask has shape"),
        (np.ones(150), {"sigma": np.zeros(150)}, "sigma must be positive"),
        (np.ones(150), {"remove_rings": True}, "needs a Radon"),
        (np.ones((8, 2)), {"operator": RADON, "remove_rings": True, "sigma": 1}, "and no sigma"),
        (np.ones((8, 8)), {"operator": None, "remove_rings": True}, "is for tomography"),
        (
            np.ones(8) * 1j,
            {"operator": operators.Complex(operators.Identity(8)), "nonnegative": True},
            "a complex scene takes neither",
        ),
    ],
)
def test_mistakes_are_named(y, options, words):
    with pytest.raises(ValueError, match=words):
        js.restore(y, **({"operator": KERNEL} | options))


@pytest.mark.slow
def test_mri_with_correlated_coils(rng, tmp_path):
    y, coils, sigma, truth = scanners.mri(SCENE, 200, rng)
    sigma, root = 0.01, np.linalg.cholesky(0.6 ** abs(np.subtract.outer(range(8), range(8))))
    y = y + sigma * np.tensordot(root, rng.normal(size=(*y.shape, 2)) @ [1, 1j], 1)
    tv = js.restore(y, operator=coils)
    out = js.restore(y, operator=coils, prior="auto", uncertainty=True)
    # Each entry rests on 576 values, and the scene takes up a part of the noise.
    np.testing.assert_allclose(out.covariance / sigma**2, root @ root.T, atol=0.3)
    assert error_db(out.image, truth) + 0.5 < error_db(tv.image, truth)
    assert error_db(tv.image, truth) + 4 < error_db(tv.plain_inverse, truth)
    assert 0.82 < np.mean(abs(out.image - truth) < 1.645 * out.std) < 0.97
    seen = np.isfinite(out.data)
    np.testing.assert_allclose(out.residual[seen], (y - coils(out.image))[seen], atol=1e-4)
    np.testing.assert_allclose(tv.to_image(js.solve_map(tv.model).value), tv.image, atol=0.01)

    js.io.save(tmp_path / "result.npz", out)
    loaded = js.io.load(tmp_path / "result.npz").result
    np.testing.assert_array_equal(loaded.covariance, out.covariance)
    page = js.report.render(loaded, "head")
    assert "correlated between coils" in page and "Plain inverse" in page and "denoised" not in page
    assert [ax.get_title() for ax in out.plot().axes][:2] == ["Plain inverse", "Restored"]

    wrong = operators.MultiCoil(np.fft.fftshift(coils.sensitivities, (1, 2)), coils.observed)
    assert "bad_measurements" in codes(y, operator=wrong, noise="gaussian")


@pytest.mark.slow
def test_ct_from_counts_with_rings_and_a_wrong_or_unknown_centre(rng):
    truth, angles = 0.25 * scanners.scene("phantom", 40), np.arange(0, 180, 3.0)
    radon = operators.Radon(truth.shape, angles, centre=27.4)
    depths = np.asarray(radon(truth))
    y = -np.log(rng.poisson(3e3 * np.exp(-depths)) / 3e3)
    offsets = rng.normal(0, 0.06, len(y))
    out = js.restore(y + offsets[:, None], operator=radon, remove_rings=True)
    # The logarithm of a count has the variance exp(y) / flux.
    assert out.parameters["noise_growth"] == pytest.approx(1, abs=0.2)
    assert out.parameters["offset_sigma"] == pytest.approx(offsets.std(), rel=0.25)
    assert np.corrcoef(out.offsets, offsets)[0, 1] > 0.8
    ringed = js.restore(y + offsets[:, None], operator=radon, noise="gaussian", refine=False)
    assert ringed.offsets is None and error_db(out.image, truth) + 1 < error_db(ringed.image, truth)

    options = {"noise": "gaussian", "refine": False}
    assert "operator_misfit" in codes(np.roll(y, 4, 0), operator=radon, **options)
    unknown = operators.Radon(truth.shape, angles, centre=js.Unknown(28.0))
    found = js.restore(y, operator=unknown, **options).parameters["centre"]
    assert found == pytest.approx(27.4, abs=0.05)


@pytest.mark.slow
def test_a_small_inversion_in_any_units_and_under_vmap(rng, key):
    noise = rng.normal(0, 0.05, (2, len(TIMES))) * [[1], [2]]
    ys = noise + (KERNEL @ PEAKS)[None]
    options = {"prior": "smooth", "nonnegative": True}
    out = js.restore(ys[0], operator=KERNEL, uncertainty=True, **options)
    assert out.image.min() >= 0 and abs(out.image - PEAKS).max() < 0.12
    # About 15 of the errors are independent: 3 / √(2 × 15).
    spread = np.sqrt(np.mean(((out.image - PEAKS) / out.std) ** 2))
    assert spread == pytest.approx(1, abs=0.55)

    scaled = js.restore(1e-9 * ys[0], operator=1e4 * KERNEL, **options)
    np.testing.assert_allclose(1e13 * scaled.image, out.image, atol=0.01)
    assert scaled.theta * 1e-13 == pytest.approx(out.theta, rel=0.1)
    assert "data_misfit" in codes(ys[0], operator=KERNEL, sigma=0.02, **options)

    plan = js.restoration.plan(ys[0], operator=KERNEL, **options)
    runs = jax.jit(jax.vmap(plan.run, (None, 0)))(key, ys)
    assert runs.converged.all() and "150, 100% observed" in repr(plan)
    np.testing.assert_allclose(runs.image[0], out.image, atol=0.01)
    # The scene takes up about 15 of the 150 values: 3 × √(2 × 15) / (2 × 150).
    np.testing.assert_allclose(runs.sigma, np.sqrt(np.mean(noise**2, 1)), rtol=0.055)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["tgv", "wavelet", "points"])
def test_the_other_priors_undo_a_random_matrix(prior, rng):
    truth = np.repeat([0, 1, 0.3, 0.6], 16) if prior != "points" else np.eye(64)[[9, 40]].sum(0)
    matrix = rng.normal(size=(48, 64))
    y = matrix @ truth + rng.normal(0, 0.05, 48)
    options = {"sigma": 0.05, "refine": False, "uncertainty": prior == "points"}
    out = js.restore(y, operator=matrix, prior=prior, **options)
    assert prior != "points" or np.all(out.std > 0)
    assert error_db(out.image, truth) + 12 < error_db(np.linalg.pinv(matrix) @ y, truth)


@pytest.mark.slow
def test_the_noise_of_picture_like_data_is_that_of_their_patches(rng):
    # Here the marginal likelihood alone finds next to no noise.
    y, operator, sigma, _ = scanners.inpainting(skimage.data.moon()[:256:2, :256:2] / 255, 25, rng)
    out = js.restore(np.where(operator.observed, y, np.nan), operator=operator)
    assert out.sigma == pytest.approx(sigma, rel=0.2)


@pytest.mark.slow
def test_an_unknown_of_the_operator_that_ends_on_its_bound_is_named(rng):
    truth = np.repeat([0.0, 1, 0.3, 0.6], 8)
    leak = js.Unknown(0.05, upper=0.1) * operators.Identity(32)
    operator = operators.Stack(operators.Identity(32), leak)
    y = np.stack([truth, truth / 2]) + rng.normal(0, 0.02, (2, 32))
    assert "at_limit" in codes(y, operator=operator, sigma=0.02, theta=5.0)
