import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors, samplers
from tests.truth import circulant, moments

pytestmark = pytest.mark.heavy

# 4000 copies of each of three independent normal variables.
PRECISIONS = np.array([1.0, 0.3, 0.05])
GAUSSIAN = js.Model(likelihoods.Gaussian(np.zeros((4000, 3)), sigma=PRECISIONS**-0.5), priors.Sum())


def skrock_variance(step, stages):
    first = 1 + 0.05 / stages**2
    t, u = special.eval_chebyt(stages, first), special.eval_chebyu(stages - 1, first)
    z = -step * PRECISIONS * t / (stages * u)
    r1, r2 = (
        special.eval_chebyt(stages, first + z) / t,
        special.eval_chebyu(stages - 1, first + z) / u * (1 + z / 2),
    )
    return 2 * step * r2**2 / (1 - r1**2)


@pytest.mark.parametrize(
    ("sampler", "variance"),
    [
        (samplers.myula(factor=1.2), 1 / (PRECISIONS * (1 - 0.6 * PRECISIONS))),
        (samplers.preconditioned(), 1 / PRECISIONS),
        (samplers.skrock(5), skrock_variance(4.5**2 * (2 - 0.2 / 3) - 1.5, 5)),
        (samplers.skrock(1), skrock_variance(1.0, 1)),
    ],
    ids=["myula", "preconditioned", "skrock", "one stage"],
)
def test_the_stationary_variance_on_a_gaussian_has_its_closed_form(sampler, variance, key):
    posterior = js.sample(key, GAUSSIAN, sampler, steps=1500)
    np.testing.assert_allclose(
        np.mean(posterior.std**2 + posterior.mean**2, 0), variance, rtol=0.012
    )


def test_the_rule_for_stages_gives_the_published_settings():
    assert samplers.skrock_settings(1, 1e2) == (2, pytest.approx(4.82e-2, rel=0.01))
    assert samplers.skrock_settings(1, 1e4) == (16, pytest.approx(4.84e-2, rel=0.01))


def test_step_sizes_are_those_of_the_latent_space_paper():
    data = likelihoods.Gaussian(
        np.zeros((16, 16)), operators.Convolution(js.psf.box(5), (16, 16)), np.sqrt(0.3356)
    )
    plain, latent = (
        js.Model(f, priors.TotalVariation(0.044)) for f in (data, likelihoods.Split(data, 0.48))
    )
    steps = [s.step_size(m) for m in (plain, latent) for s in (samplers.myula(), samplers.skrock())]
    np.testing.assert_allclose(steps, [0.1678, 67.96, 0.2378, 96.29], rtol=1e-3)
    with pytest.raises(ValueError, match=r"largest stable value is 0\.3356"):
        samplers.myula(step_size=0.4).init(plain)


def pairs(count):
    """Copies of a two-pixel TV posterior."""
    data = likelihoods.Gaussian(np.tile([0.0, 1.0], (count, 1)), sigma=0.7)
    return js.Model(data, priors.TotalVariation(2.0, axes=[1]))


EXACT = np.array(
    moments(
        lambda x: (x[0] ** 2 + (x[1] - 1) ** 2) / 0.98 + 2 * np.abs(x[1] - x[0]),
        np.linspace(-4, 5, 901),
    )
)


def error(posterior):
    mean = np.mean(posterior.mean, 0)
    return np.abs(
        [mean, np.sqrt(np.mean(posterior.std**2 + posterior.mean**2, 0) - mean**2)] - EXACT
    ).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda s: samplers.myula(samplers.MoreauYosida(0.5 * s, iterations=3)),
        lambda s: samplers.skrock(3, samplers.MoreauYosida(0.2 * s, iterations=3)),
        lambda s: samplers.preconditioned(samplers.Huber(2 * s)),
    ],
    ids=["myula", "skrock", "preconditioned"],
)
def test_the_bias_against_quadrature_shrinks_with_the_step(make, key):
    coarse, fine = (error(js.sample(key, pairs(500), make(s), steps=8000)) for s in (1.0, 0.025))
    assert fine < min(0.01, coarse / 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [samplers.proximal_mala(samplers.Huber(2.0)), samplers.random_walk()],
    ids=["mala", "walk"],
)
def test_metropolis_samplers_are_exact_and_tune_themselves(sampler, key):
    posterior = js.sample(key, pairs(1), sampler, steps=10_000, chains=40)
    assert error(posterior) < 0.008
    assert posterior.traces["acceptance"].mean() == pytest.approx(
        float(sampler.target_acceptance), abs=0.03
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
@pytest.mark.parametrize(
    "make",
    [samplers.split_gibbs, samplers.myula, lambda smoothing: samplers.skrock(3, smoothing)],
    ids=["split gibbs", "latent myula", "latent skrock"],
)
def test_the_split_models_bias_shrinks_with_rho_and_the_step(make, key):
    def bias(rho2):
        plain = pairs(500)
        model = js.Model(likelihoods.Split(plain.likelihood, rho2), plain.prior)
        sampler = make(samplers.MoreauYosida(rho2**2, iterations=3))
        return error(js.sample(key, model, sampler, steps=20_000))

    assert bias(0.02) < min(0.035, bias(0.5) / 5)


@pytest.mark.slow
def test_the_split_gibbs_sampler_has_its_own_stationary_variance(key):
    model = js.Model(likelihoods.Split(GAUSSIAN.likelihood, 2.0), priors.Sum())
    curvature, spread = PRECISIONS / (1 + 2 * PRECISIONS), 2 / (1 + 2 * PRECISIONS)
    step = 1 / curvature.max()
    latent = (2 * step + step**2 * spread / 4) / (1 - (1 - step * curvature) ** 2)
    posterior = js.sample(key, model, samplers.split_gibbs(), steps=1500)
    found = np.mean(posterior.std**2 + posterior.mean**2, 0)
    np.testing.assert_allclose(found, latent * (spread / 2) ** 2 + spread, rtol=0.012)


N, KERNEL = 6, np.array([0.2, 0.5, 0.3])
H, Y = circulant(KERNEL, (N,)), np.array([1.0, 3, -2, 0, 4, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [samplers.preconditioned(), samplers.split_gibbs(factor=0.03)],
    ids=["latent", "gibbs"],
)
def test_rao_blackwellised_moments_match_dense_algebra(sampler, key):
    data = likelihoods.Gaussian(Y, operators.Convolution(KERNEL, N), 0.5)
    model = js.Model(likelihoods.Split(data, 0.8), priors.Quadratic(1.0))
    covariance = np.linalg.inv(H.T @ H / 0.25 + np.eye(N) / 1.8)
    posterior = js.sample(
        key, model, sampler, steps=20_000, chains=50, statistics={"first": lambda x: x[0]}
    )
    np.testing.assert_allclose(posterior.mean, covariance @ H.T @ Y / 0.25, atol=0.03)
    np.testing.assert_allclose(posterior.std, np.sqrt(np.diag(covariance)), rtol=0.015)
    assert posterior.stds["first"] == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.015)


@pytest.mark.slow
def test_the_exact_denoiser_of_a_gaussian_prior_gives_its_smoothed_posterior(key):
    denoiser = priors.Denoiser(lambda x: x * 2 / (2 + 0.25), 0.5)
    model = js.Model(likelihoods.Gaussian(Y, operators.Convolution(KERNEL, N), 0.5), denoiser)
    covariance = np.linalg.inv(H.T @ H / 0.25 + np.eye(N) / 2.25)
    posterior = js.sample(key, model, steps=10_000, chains=50)
    np.testing.assert_allclose(posterior.mean, covariance @ H.T @ Y / 0.25, atol=0.03)
    np.testing.assert_allclose(posterior.std, np.sqrt(np.diag(covariance)), rtol=0.015)


@pytest.mark.slow
def test_reflected_steps_sample_a_poisson_posterior(key):
    model = js.Model(likelihoods.Poisson(np.full(2000, 1.0), background=0.5), priors.L1(1.0))
    sampler = samplers.myula(samplers.MoreauYosida(0.004), reflect=True)
    posterior = js.sample(
        key, model, sampler, steps=20_000, statistics={"negative": lambda x: x < 0}
    )
    law = stats.gamma(2, scale=0.5)
    assert posterior.mean.mean() == pytest.approx(
        law.expect(lb=0.5, conditional=True) - 0.5, abs=0.012
    )
    assert posterior.means["negative"].max() == 0


def test_a_kernel_can_be_scanned_by_hand(key):
    sampler = samplers.preconditioned()
    state, _ = jax.lax.scan(
        lambda now, k: (sampler.step(k, GAUSSIAN, now), None),
        sampler.init(GAUSSIAN),
        jax.random.split(key, 60),
    )
    np.testing.assert_allclose(jnp.var(state.position, 0), 1 / PRECISIONS, rtol=0.08)
