import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors, samplers
from jaxsapg._core.subbands import SubbandLaw
from jaxsapg.operators import Gram
from jaxsapg.samplers._gibbs import blocks, conjugate
from tests.truth import assert_gaussian, circulant, dense

pytestmark = pytest.mark.heavy

RNG = np.random.default_rng(0)
N, KERNEL, LAPLACIAN = 6, np.array([0.2, 0.6, 0.3]), np.array([-1, 2.5, -1])
BLUR, ROUGH = operators.Convolution(KERNEL, N), operators.Convolution(LAPLACIAN, N)
H, L = circulant(KERNEL, (N,)), circulant(LAPLACIAN, (N,))
Y, LEVELS, WEIGHTS = RNG.normal(0, 2, N), RNG.uniform(0.6, 1.5, N), RNG.uniform(0.4, 1, N)
COVARIANCE = circulant(np.array([0.3, 1, 0.3]), (N,))
NOISES = {
    "white": (likelihoods.Gaussian(Y, BLUR, 0.8), np.eye(N) / 0.64),
    "uneven": (likelihoods.Gaussian(Y, BLUR, LEVELS), np.diag(LEVELS**-2)),
    "masked": (
        likelihoods.Gaussian(Y, operators.Mask(LEVELS < 1.2) @ BLUR, 1.0),
        np.diag(LEVELS < 1.2),
    ),
    "correlated": (
        likelihoods.CorrelatedGaussian(Y, BLUR, 1.0, spectrum=np.fft.fft(COVARIANCE[0]).real),
        np.linalg.inv(COVARIANCE),
    ),
}


def last_state(key, model, sampler, steps, position=None):
    def step(now, k):
        return sampler.step(k, model, now), None

    return jax.lax.scan(step, sampler.init(model, position), jax.random.split(key, steps))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "weights", "sampler"),
    [
        ("white", 1.0, samplers.exact_gaussian()),
        ("masked", 1.0, samplers.auxiliary("precision")),
        ("correlated", 1.0, samplers.auxiliary("operator")),
        ("uneven", WEIGHTS, samplers.auxiliary("precision", "precision")),
        ("uneven", WEIGHTS, samplers.auxiliary("operator", "operator")),
        ("uneven", 1.0, samplers.auxiliary("operator", inner=samplers.proximal_mala())),
        ("uneven", WEIGHTS, samplers.perturbation_optimisation(reversible=False)),
        (
            "uneven",
            WEIGHTS,
            samplers.perturbation_optimisation(max_iterations=2, preconditioned=False),
        ),
    ],
    ids=[
        "exact",
        "precision",
        "operator",
        "both precisions",
        "both operators",
        "inner",
        "po",
        "truncated rjpo",
    ],
)
def test_gaussian_kernels_reproduce_the_dense_posterior(noise, weights, sampler, key):
    likelihood, precision = NOISES[noise]
    model = js.Model(likelihood, priors.Quadratic(0.2, ROUGH, mean=0.5, weights=weights))
    covariance = np.linalg.inv(H.T @ precision @ H + 0.2 * L.T * weights @ L)
    mean = covariance @ (H.T @ precision @ Y + 0.1 * L.T @ (weights * np.ones(N)))
    draws = jax.jit(jax.vmap(lambda k: last_state(k, model, sampler, 100).position))(
        jax.random.split(key, 6000)
    )
    assert_gaussian(draws, mean, covariance)


FRAME = operators.HaarFrame(N, 1).T


@pytest.mark.parametrize(
    ("operator", "precision"),
    [
        (operators.Identity(N), LEVELS),
        (BLUR, 2.0),
        (FRAME, 2.0),
        (BLUR @ operators.Mask(LEVELS < 1.2) @ FRAME, LEVELS),
    ],
    ids=["diagonal", "circulant", "tight frame", "product"],
)
def test_the_auxiliary_noise_has_the_complementary_covariance(operator, precision, key):
    block = blocks.Block(operator, Gram(precision), 0.0)
    draws, levels = jax.jit(jax.vmap(lambda k: blocks.complement_noise(k, block, 0.9)))(
        jax.random.split(key, 40_000)
    )
    matrix = dense(operator, operator.shape)
    assert_gaussian(
        draws, 0, float(levels[0]) * np.eye(matrix.shape[1]) - matrix.T * precision @ matrix
    )


# Joint-distribution tests: parameters, x and y drawn from the model stay so under an exact sampler.

HYPER = {
    "sigma": (6.0, 2.0),
    "outlier_sigma": (6.0, 30.0),
    "outlier_rate": (3.0, 4.0),
    "theta": (8.0, 8.0),
}
COUNT = 3000


def least_p_value(before, after):
    """Each quantity keeps its law, and moves."""
    assert all(np.mean(before[name] != after[name]) > 0.5 for name in before)
    return min(stats.ks_2samp(before[name], np.asarray(after[name])).pvalue for name in before)


def scale_mixture_p_value(kernel, student=False):
    rng, names = np.random.default_rng(1), ["sigma", "theta"] if student else list(HYPER)
    true = {
        name: rng.gamma(a, 1 / b, COUNT) ** (-0.5 if "sigma" in name else 1)
        for name, (a, b) in HYPER.items()
    }
    true["outlier_rate"] = rng.beta(*HYPER["outlier_rate"], COUNT)
    x = rng.standard_normal((COUNT, N)) @ np.linalg.inv(L).T / np.sqrt(true["theta"])[:, None]
    outlier = rng.random((COUNT, N)) < true["outlier_rate"][:, None]
    noise = np.where(
        outlier, true["outlier_sigma"][:, None], true["sigma"][:, None]
    ) * rng.standard_normal((COUNT, N))
    y = x @ H.T + (true["sigma"][:, None] * rng.standard_t(3, (COUNT, N)) if student else noise)
    sampler = samplers.gibbs(kernel, hyperpriors={name: HYPER[name] for name in names})

    def run(key, y, x, true):
        unknown = {name: js.Unknown(true[name]) for name in names}
        prior = priors.Quadratic(unknown.pop("theta"), ROUGH)
        model = js.Model(
            (likelihoods.StudentT if student else likelihoods.GaussianMixture)(y, BLUR, **unknown),
            prior,
        )
        state = last_state(key, model, sampler, 25, x)
        return {name: sampler.traced(state)[name] for name in names}, state.position

    def quantities(params, x):
        scaled = np.sum((x @ L.T) ** 2, 1) * params["theta"]
        return {n: params[n] for n in names} | {
            "scaled": scaled,
            "misfit": np.abs(y - x @ H.T).sum(1) / params["sigma"],
        }

    after = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), COUNT), y, x, true)
    return least_p_value(quantities(true, x), quantities(*jax.device_get(after)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "student"),
    [
        (samplers.auxiliary(), False),
        (samplers.auxiliary("operator", "operator"), False),
        (samplers.perturbation_optimisation(), False),
        (samplers.auxiliary(), True),
    ],
    ids=["AuxV1", "AuxV2", "RJPO", "Student"],
)
def test_scale_mixture_samplers_keep_the_joint_law(kernel, student):
    assert scale_mixture_p_value(kernel, student) > 0.01


@pytest.mark.slow
def test_the_joint_test_catches_the_misprinted_power_of_gamma(monkeypatch):
    monkeypatch.setattr(priors.Quadratic, "mean_energy", lambda self, shape: -N / 2)
    assert scale_mixture_p_value(samplers.auxiliary()) < 1e-6


def multichannel_p_value(proposal):
    rng, bands, labels, shapes = (
        np.random.default_rng(2),
        3,
        np.array([[0, 0, 0, 1, 1, 1]]),
        np.array([0.5, 0.8]),
    )
    theta = rng.gamma(8, 1 / 4, (COUNT, 2))
    scatter = stats.invwishart(bands + 1, np.eye(bands)).rvs(COUNT, random_state=rng)
    spread = np.sqrt(np.einsum("nii->ni", scatter))
    correlation = scatter / spread[:, None] / spread[..., None]
    beta = shapes[labels[0]]
    length = (2 * rng.gamma(bands / (2 * beta), size=(COUNT, N)) / theta[:, labels[0]]) ** (
        1 / (2 * beta)
    )
    direction = rng.standard_normal((COUNT, bands, N))
    x = np.linalg.cholesky(correlation) @ (
        direction / np.linalg.norm(direction, axis=1, keepdims=True) * length[:, None]
    )
    y = x @ H.T + rng.standard_normal(x.shape)
    blur = operators.Convolution(KERNEL, (bands, N), axes=[1])
    sampler = samplers.gibbs(
        samplers.auxiliary("operator", inner=samplers.vectorwise(proposal)),
        hyperpriors={"theta": (8.0, 4.0)},
    )

    def run(key, y, x, theta, correlation):
        unknowns = js.Unknown(theta), js.Unknown(correlation, scale="linear")
        prior = priors.ExponentialPower(labels, shapes, np.ones(bands), *unknowns, smoothing=1e-8)
        state = last_state(key, js.Model(likelihoods.Gaussian(y, blur, 1.0), prior), sampler, 25, x)
        return (
            state.position,
            sampler.traced(state)["theta"],
            sampler.traced(state)["correlation"],
        )

    def quantities(x, theta, correlation):
        fit = np.sum((y - x @ H.T) ** 2, (1, 2))
        return {
            "fit": fit,
            "first": theta[:, 0],
            "second": theta[:, 1],
            "r": correlation[:, 2, 1],
            "det": np.linalg.det(correlation),
        }

    after = jax.jit(jax.vmap(run))(
        jax.random.split(jax.random.key(0), COUNT), y, x, theta, correlation
    )
    return least_p_value(quantities(x, theta, correlation), quantities(*jax.device_get(after)))


@pytest.mark.slow
@pytest.mark.parametrize("proposal", ["mala", "random_walk"])
def test_the_multichannel_sampler_keeps_the_joint_law(proposal):
    assert multichannel_p_value(proposal) > 0.01


@pytest.mark.slow
def test_the_joint_test_catches_the_misprinted_shape_of_the_scales(monkeypatch):
    monkeypatch.setattr(SubbandLaw, "mean_energy", lambda self: 3 / (2 * self.shapes))
    assert multichannel_p_value("random_walk") < 1e-6


def test_a_gaussian_noise_level_has_its_conjugate_law(key):
    noise, residual, hyper = (
        NOISES["correlated"][0],
        jnp.asarray(Y),
        {"sigma": (jnp.array(2.0), jnp.array(1.0))},
    )
    draws = jax.vmap(lambda k: conjugate.redraw_noise(k, noise, residual, hyper)[1]["sigma"])(
        jax.random.split(key, 4000)
    )
    law = stats.gamma(2 + N / 2, scale=1 / (1 + Y @ NOISES["correlated"][1] @ Y / 2))
    assert stats.kstest(np.asarray(draws) ** -2, law.cdf).pvalue > 0.01


def test_a_model_that_is_not_simple_enough_says_what_to_decouple():
    model = js.Model(NOISES["uneven"][0], priors.Quadratic(0.2, ROUGH))
    with pytest.raises(ValueError, match=r"auxiliary\('precision'\)"):
        samplers.exact_gaussian().init(model)
    with pytest.raises(TypeError, match="inner="):
        samplers.auxiliary().init(js.Model(model.likelihood, priors.L1(1.0)))
