import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import ndimage, optimize, special

import jaxsapg as js
from jaxsapg import estimation, likelihoods, operators, priors, samplers
from tests.truth import PSF, SIGMA, photograph

SHAPE = (64, 72)
BLUR = operators.Convolution(PSF, SHAPE)


def tv_model(theta=None, sigma=SIGMA, seed=0, scale=1.0):
    noise = SIGMA * np.random.default_rng(seed).standard_normal(SHAPE)
    y = scale * (ndimage.convolve(photograph()[1], PSF, mode="wrap") + noise)
    return js.Model(likelihoods.Gaussian(y, BLUR, sigma), priors.TotalVariation(theta))


def hessian(function, at, step=1e-3):
    moves = step * np.eye(len(at))
    return np.array(
        [
            [
                function(at + a + b)
                - function(at + a - b)
                - function(at - a + b)
                + function(at - a - b)
                for b in moves
            ]
            for a in moves
        ]
    ) / (4 * step**2)


def test_a_gaussian_model_gives_the_exact_maximiser_and_its_standard_errors(key, rng):
    y = ndimage.convolve(rng.normal(0, 5, SHAPE), PSF, mode="wrap") + 0.5 * rng.standard_normal(
        SHAPE
    )
    power, gain = np.abs(np.fft.fft2(y, norm="ortho")) ** 2, np.abs(np.fft.fft2(PSF, SHAPE)) ** 2

    def loss(logs):
        variance = np.exp(2 * logs[0]) + gain / np.exp(logs[1])
        return np.sum(np.log(variance) + power / variance) / 2

    exact = optimize.minimize(loss, [0, -3], method="Nelder-Mead").x
    errors = np.exp(exact) * np.sqrt(np.diag(np.linalg.inv(hessian(loss, exact))))
    fit = js.estimate(
        key, js.Model(likelihoods.Gaussian(y, BLUR), priors.Quadratic()), standard_errors=True
    )
    assert fit.converged
    np.testing.assert_allclose([fit.params["sigma"], fit.params["theta"]], np.exp(exact), rtol=0.01)
    np.testing.assert_allclose(
        [fit.standard_error["sigma"], fit.standard_error["theta"]], errors, rtol=0.05
    )


@pytest.mark.parametrize(
    ("snr_db", "tolerance"), [(30, 0.005), (20, 0.005), (10, 0.015), (0, 0.02)]
)
@pytest.mark.heavy
def test_laplace_denoising_matches_the_closed_form(snr_db, tolerance, key, rng):
    sigma = np.sqrt(2) / 10 ** (snr_db / 20)
    y = rng.laplace(size=20_000) + sigma * rng.standard_normal(20_000)

    def loss(theta):
        sides = (s * theta * y + special.log_ndtr(-s * y / sigma - theta * sigma) for s in (1, -1))
        return -np.mean(np.logaddexp(*sides)) - np.log(theta) - (theta * sigma) ** 2 / 2

    fit = js.estimate(key, js.Model(likelihoods.Gaussian(y, sigma=sigma), priors.L1()))
    assert fit.params["theta"] == pytest.approx(
        optimize.minimize_scalar(loss, bounds=(0.3, 3)).x, rel=tolerance
    )


@pytest.mark.slow
def test_the_start_and_the_units_do_not_matter(key):
    reference = float(js.estimate(key, tv_model(js.Unknown(0.03))).params["theta"])
    for factor in (0.01, 100):
        fit = js.estimate(key, tv_model(js.Unknown(factor * reference)))
        assert fit.converged
        assert fit.params["theta"] == pytest.approx(reference, rel=0.02)
    for scale in (1 / 255, 257):
        fit = js.estimate(key, tv_model(sigma=SIGMA * scale, scale=scale))
        assert fit.params["theta"] * scale == pytest.approx(reference, rel=0.02)


@pytest.mark.slow
def test_vmap_agrees_with_separate_calls_and_new_data_compile_nothing(key, compilations):
    models, keys = [tv_model(seed=seed) for seed in range(3)], list(jax.random.split(key, 3))
    js.estimate(keys[0], models[0])
    compilations.clear()
    separate = [js.estimate(k, model) for k, model in zip(keys, models, strict=True)]
    assert not compilations
    together = jax.vmap(js.estimate)(
        jnp.stack(keys), jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    )
    chex.assert_trees_all_close(
        together.params["theta"], jnp.stack([f.params["theta"] for f in separate]), rtol=1e-3
    )
    assert "3 converged" in repr(together)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_monte_carlo_error_is_the_spread_over_seeds(key):
    fits = [js.estimate(k, tv_model()) for k in jax.random.split(key, 60)]
    spread = np.std([fit.params["theta"] for fit in fits])
    # The spread of 60 is good to 9 %, and the error is meant to be a little large.
    assert 0.8 < np.mean([fit.monte_carlo_error["theta"] for fit in fits]) / spread < 1.6


@pytest.mark.slow
@pytest.mark.heavy
def test_other_parts_reach_the_same_estimate(key):
    reference = float(js.estimate(key, tv_model()).params["theta"])
    adam = js.estimate(
        key,
        tv_model(),
        optimizer=optax.adam(0.02),
        samples_per_step=2,
        warmup=10,
        stop=estimation.Settled(0.005),
    )
    assert adam.params["theta"] == pytest.approx(reference, rel=0.02)
    stabilised = samplers.skrock(2, samplers.Huber(), preconditioned=True, fraction=0.1)
    fit = js.estimate(key, tv_model(), sampler=stabilised, stop=estimation.Settled(0.005))
    assert fit.params["theta"] == pytest.approx(reference, rel=0.08)
    assert fit.plot().axes[0].get_title() == "theta"
    two_chains = js.estimate(
        key, tv_model(), normaliser=estimation.PriorChain(), stop=estimation.Settled(0.005)
    )
    assert two_chains.params["theta"] == pytest.approx(reference, rel=0.03)


def test_the_published_weights_have_three_phases():
    weights = estimation.ThreePhase(2, 4, 0.5).weights(jnp.array([1, 2, 3, 4, 16]), jnp.array(16))
    np.testing.assert_allclose(weights, [0, 0, 1, 1, 0.5], rtol=1e-6)


def test_the_published_recipe_follows_its_formulas(key):
    fit = js.estimate(key, tv_model(), estimation.published())
    trace = fit.trace.trimmed()
    logs, gains = np.log(trace.params["theta"]), 10 * (trace.step + 1.0) ** -0.8 / np.prod(SHAPE)
    np.testing.assert_allclose(np.diff(logs)[3:], (gains * trace.score["theta"])[4:], atol=1e-5)
    assert fit.params["theta"] == pytest.approx(np.exp(logs[20:].mean()), rel=1e-5)
    assert fit.sampler.step_size(fit.model) == pytest.approx(0.98 / (1 / SIGMA**2 + 1 / 2))


@pytest.mark.slow
def test_the_published_recipe_finds_the_noise_in_stages(key):
    fit = js.estimate(
        key, tv_model(sigma=js.Unknown(7.0, lower=0.3, upper=10)), estimation.published()
    )
    assert fit.params["sigma"] == pytest.approx(SIGMA, rel=0.2)
    with pytest.raises(ValueError, match="lower="):
        js.estimate(key, tv_model(sigma=None), estimation.published())


@pytest.mark.slow
def test_the_status_tells_how_it_ended(key):
    assert js.estimate(key, tv_model(js.Unknown(upper=1e-3))).status == js.Status.on_bound
    # Steps so small that θ is still drifting must not pass for convergence.
    crawl = optax.chain(estimation.scale_by_information(), optax.scale(-1e-4))
    assert (
        js.estimate(key, tv_model(), optimizer=crawl, max_steps=300).status == js.Status.max_steps
    )
    wrong_norm = operators.Function(lambda x: 30 * x, 600, norm=1.0)
    model = js.Model(likelihoods.Gaussian(np.arange(600.0), wrong_norm, 0.1), priors.Quadratic())
    fit = js.estimate(key, model, condition=False)
    assert fit.status == js.Status.diverged
    assert np.isfinite(fit.params["theta"])


@pytest.mark.slow
@pytest.mark.heavy
def test_two_chains_match_quadrature_on_an_inhomogeneous_prior(key, rng):
    grid = np.linspace(-8, 8, 801)

    def density(theta):
        values = np.exp(-theta * np.abs(grid) - grid**2 / 4)
        return values / values.sum()

    y = rng.choice(grid, 4000, p=density(1.0)) + 0.3 * rng.standard_normal(4000)
    noise = np.exp(-((y[:, None] - grid) ** 2) / 0.18)
    exact = optimize.minimize_scalar(lambda t: -np.log(noise @ density(t)).sum(), bounds=(0.3, 3)).x
    model = js.Model(likelihoods.Gaussian(y, sigma=0.3), priors.L1() + priors.Quadratic(0.5))
    assert js.estimate(key, model, stop=estimation.Settled(0.004)).params["theta"] == pytest.approx(
        exact, rel=0.025
    )


@pytest.mark.slow
@pytest.mark.heavy
def test_level_weights_are_recovered_within_their_error_bars_and_fixed_ones_stay(key, rng):
    wavelet, true = operators.Wavelet((64, 64), "db2", 3), np.array([2.0, 0.7, 0.2, 0.05])
    y = wavelet.T(
        jnp.asarray(rng.laplace(size=(64, 64)) / true[wavelet.level_labels])
    ) + 0.2 * rng.standard_normal((64, 64))
    theta = js.Unknown([1.0, 1.0, 1.0, 0.05], fixed=[False, False, False, True])
    model = js.Model(
        likelihoods.Gaussian(y, wavelet.T, 0.2), priors.L1(theta, labels=wavelet.level_labels)
    )
    fit = js.estimate(key, model, standard_errors=True)
    found, errors = fit.params["theta"], fit.standard_error["theta"]
    assert np.all(np.abs(found - true)[:3] < 2.5 * errors[:3])
    np.testing.assert_allclose(errors[1:3], found[1:3] / np.sqrt([768, 192]), rtol=0.05)
    assert (found[3], errors[3]) == (pytest.approx(0.05), 0)


@pytest.mark.slow
def test_the_pseudo_likelihood_gives_each_part_its_own_dimension(key, rng):
    y = rng.laplace(size=3000)
    model = js.Model(
        likelihoods.Gaussian(y, sigma=0.01),
        priors.Sum(sparse=priors.L1(), small=priors.Quadratic()),
    )
    fit = js.estimate(key, model, normaliser=estimation.PseudoLikelihood())
    assert fit.params["sparse.theta"] == pytest.approx(1 / np.abs(y).mean(), rel=0.01)
    assert fit.params["small.theta"] == pytest.approx(1 / np.mean(y**2), rel=0.01)


def log_joint(x, y, params):
    return -(jnp.sum((x["z"] - params["mean"][None]) ** 2) + jnp.sum((y - x["z"]) ** 2)) / 2


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["none", "smooth", "proximal"])
def test_a_latent_model_is_estimated_under_each_kind_of_penalty(penalty, key, rng):
    y = np.array([1.0, 0.0, -0.6]) + np.sqrt(2) * rng.standard_normal((400, 3))
    mean, information = y.mean(0), 200
    penalties, expected = {
        "none": ({}, mean),
        "smooth": (
            {"mean": lambda m: 50 * jnp.sum(m**2)},
            mean * information / (information + 100),
        ),
        "proximal": (
            {"mean": priors.L1(60.0)},
            np.sign(mean) * np.maximum(np.abs(mean) - 60 / information, 0),
        ),
    }[penalty]
    model = js.LatentModel(
        log_joint, y, {"mean": js.Unknown(np.zeros(3), scale="linear")}, {"z": np.zeros((400, 3))}
    )
    fit = js.estimate(key, model, penalties=penalties, standard_errors=penalty == "proximal")
    np.testing.assert_allclose(fit.model.params["mean"], expected, atol=0.008)
    assert fit.position["z"].shape == (400, 3)
    if penalty == "proximal":
        assert fit.params["mean"][1] == 0
        np.testing.assert_allclose(
            fit.standard_error["mean"], np.array([1, 0, 1]) / np.sqrt(information), rtol=0.03
        )


@pytest.mark.slow
@pytest.mark.heavy
def test_the_width_of_a_psf_matches_the_exact_maximiser(key, rng):
    y = ndimage.gaussian_filter(
        rng.normal(0, 10, (48, 48)), 1.2, mode="wrap"
    ) + 0.3 * rng.standard_normal((48, 48))
    power = np.abs(np.fft.fft2(y, norm="ortho")) ** 2

    def loss(logs):
        variance = 0.09 + np.abs(
            np.fft.fft2(js.psf.gaussian(np.exp(logs[1])), y.shape)
        ) ** 2 / np.exp(logs[0])
        return np.sum(np.log(variance) + power / variance)

    exact = np.exp(optimize.minimize(loss, [-4, 0], method="Nelder-Mead").x)
    blur = operators.Convolution(js.psf.Parametric("gaussian", reach=6), y.shape)
    fit = js.estimate(key, js.Model(likelihoods.Gaussian(y, blur, 0.3), priors.Quadratic()))
    np.testing.assert_allclose([fit.params["theta"], fit.params["width"]], exact, rtol=0.02)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_exact_score_of_the_split_model_finds_rho(key, rng):
    y = rng.normal(0, np.sqrt(1 + 2 + 0.5), 20_000)
    model = js.Model(
        likelihoods.Split(likelihoods.Gaussian(y, sigma=np.sqrt(0.5))), priors.Quadratic(1.0)
    )
    assert js.estimate(key, model).params["rho2"] == pytest.approx(np.mean(y**2) - 1.5, rel=0.01)


def test_mistakes_are_named(key):
    with pytest.raises(ValueError, match="no unknowns"):
        js.estimate(key, tv_model(0.03))
    with pytest.raises(TypeError, match="random key"):
        js.estimate(tv_model(), key)
    with pytest.raises(ValueError, match="scale='linear'"):
        js.estimate(key, tv_model(), penalties={"theta": priors.L1(1.0)})
    with pytest.raises(ValueError, match="largest stable value"):
        js.estimate(key, tv_model(), sampler=samplers.myula(step_size=50.0))
