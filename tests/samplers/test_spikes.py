import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxsapg as js
from jaxsapg.likelihoods import Gaussian
from jaxsapg.operators import Convolution, Decay, Identity, Mask, Matrix, Wavelet
from jaxsapg.priors import SpikeAndSlab
from jaxsapg.samplers._spikes import draws
from tests.supports import Supports

pytestmark = pytest.mark.heavy
OPERATORS = {
    "decay": lambda: Decay(12, 3.0),
    "rise": lambda: Decay(8, 3.0, 1.0),
    "decay of columns": lambda: Decay((4, 2), 2.0, axis=0),
    "kernel": lambda: Convolution(np.array([0.3, 1, 0.6, 0.2]), 7),
    "picture": lambda: Convolution(np.array([[1, 0.5], [0.4, 0.1]]), (2, 4)),
    "matrix": lambda: Matrix(np.random.default_rng(3).standard_normal((9, 6))),
    "identity": lambda: Identity(6),
    "orthogonal": lambda: Wavelet((4,), "haar", 2).T,
}


def case(name, nonnegative, *, is_uneven=True):
    operator, rng = OPERATORS[name](), np.random.default_rng(5)
    size = np.prod(operator.shape)
    matrix = np.stack([np.ravel(operator(e.reshape(operator.shape))) for e in np.eye(size)], 1)
    x = np.zeros(size)
    x[[1, size - 2, size - 1]] = 2.0, 0.9 if nonnegative else -0.9, 0.4
    sigma = rng.uniform(0.25, 0.5, len(matrix)) if is_uneven else np.full(len(matrix), 0.3)
    y = matrix @ x + sigma * rng.standard_normal(len(matrix))
    levels = sigma.reshape(operator.output_shape) if is_uneven else 0.3
    data = Gaussian(y.reshape(operator.output_shape) + 7, operator, levels, background=7.0)
    return data, lambda scale: Supports(matrix.astype(float), y, sigma, scale, nonnegative)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "nonnegative", "clustering"),
    [(name, name in ("decay", "rise", "decay of columns", "picture"), None) for name in OPERATORS]
    + [("rise", True, 8.0), ("kernel", False, 0.3)],
)
def test_probabilities_are_those_of_all_supports(name, nonnegative, clustering, key):
    data, supports = case(name, nonnegative, is_uneven=name != "orthogonal")
    model = js.Model(data, SpikeAndSlab(0.3, 1.5, nonnegative=nonnegative, clustering=clustering))
    thin = 5 if clustering or name == "matrix" else 1  # their chains are slower
    out = js.sample(key, model, steps=40_000 * thin, thin=thin, keep_samples=True)
    batches = np.mean(np.reshape(out.samples != 0, (40, 1000, -1)), 1)
    error = batches.std(0, ddof=1) / 40**0.5
    assert error.max() < 0.006
    # The enumeration's own quadrature is good to 0.001.
    exact = supports(1.5).nonzero(0.3, clustering or 1.0)
    assert np.all(abs(out.nonzero.ravel() - exact) < 4 * error + 0.001)
    assert not nonnegative or out.samples.min() == 0


@pytest.mark.slow
def test_the_estimate_maximises_the_sum_over_all_supports(key):
    data, supports = case("decay", True)

    def best_share(log_scale):
        each = supports(np.exp(log_scale))
        return optimize.minimize_scalar(lambda p: -each.log_evidence(p), bounds=(0.01, 0.9))

    scale = optimize.minimize_scalar(
        lambda at: best_share(at).fun, bounds=(-2, 1), options={"xatol": 0.003}
    ).x
    fit = js.estimate(
        key,
        js.Model(data, SpikeAndSlab(nonnegative=True)),
        stop=js.estimation.Settled(0.01),
        max_steps=10**5,
    )
    assert fit.converged
    for name, exact in {"share": best_share(scale).x, "scale": np.exp(scale)}.items():
        assert abs(fit.params[name] - exact) < 4 * fit.monte_carlo_error[name] < 0.1 * exact


@pytest.mark.parametrize("clustering", [None, 0.2, 1.0, 30.0])
def test_the_prior_adds_up_to_one_and_has_its_share_and_odds_ratio(clustering):
    prior = SpikeAndSlab(0.3, 2.0, nonnegative=True, clustering=clustering)
    z = np.array(list(itertools.product([0.0, 1.0], repeat=5)))
    # The heights integrate to the scale, times the density at a height of 0.
    logs = -jax.vmap(prior.energy)(1e-9 * z) - prior.log_normaliser((5,)) + z.sum(1) * np.log(2)
    masses = np.exp(logs).reshape((2,) * 5)
    assert masses.sum() == pytest.approx(1, rel=1e-5)
    pair = masses[0, :, :, 0, 0]
    assert pair[0, 0] * pair[1, 1] / pair[0, 1] / pair[1, 0] == pytest.approx(clustering or 1, 1e-4)
    assert clustering not in (None, 1) or masses[1].sum() == pytest.approx(0.3, rel=1e-5)


@pytest.mark.parametrize("mean", [-3000.0, -40.0, -10.1, -9.9, -2.0, 0.0, 3.0, 500.0])
def test_a_height_and_its_mass_are_exact_far_into_the_tails(mean):
    levels = np.array([1e-3, 0.1, 0.5, 0.9])
    exact = stats.truncnorm(-mean, np.inf, mean).isf(levels)
    found = draws._positive_normal(jnp.asarray(levels), jnp.asarray(mean))
    np.testing.assert_allclose(found, exact, rtol=2e-3)
    mass = stats.norm.logcdf(mean) - stats.norm.logpdf(mean)
    assert draws._log_mass(jnp.asarray(mean)) == pytest.approx(mass, rel=1e-5, abs=1e-5)


def test_a_bright_spike_in_the_wrong_place_moves_and_a_merged_pair_splits(key):
    operator, x, start = Decay(40, 8.0), np.zeros(40), np.zeros(40)
    x[[10, 30, 31]], start[[7, 30]] = (50, 20, 20), (50, 40)
    model = js.Model(Gaussian(operator(x), operator, 1.0), SpikeAndSlab(0.02, 30, nonnegative=True))
    sampler = js.samplers.spike_gibbs()
    step = lambda i, state: sampler.step(jax.random.fold_in(key, i), model, state)  # noqa: E731
    found = jax.lax.fori_loop(0, 30, step, sampler.init(model, start)).position
    np.testing.assert_allclose(found, x, atol=3.5)


def test_what_is_not_observed_is_drawn_from_the_prior(key):
    operator = Mask(np.arange(300) < 100) @ Decay(300, 4.0)
    model = js.Model(Gaussian(np.zeros(300), operator, 0.01), SpikeAndSlab(0.2, 3.0))
    out = js.sample(key, model, steps=400, statistics={"size": jnp.abs})
    assert out.nonzero[:100].mean() < 0.005
    assert out.nonzero[100:].mean() == pytest.approx(0.2, abs=4 * (2 * 0.16 / 80_000) ** 0.5)
    assert out.means["size"][100:].mean() == pytest.approx(0.6, abs=4 * (2 * 3.24 / 80_000) ** 0.5)


_DATA = Gaussian(np.ones(8), sigma=1.0)
_MODEL = js.Model(_DATA, SpikeAndSlab(0.1, 1.0))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda key: js.solve_map(_MODEL), "no MAP estimate"),
        (lambda key: js.sample(key, _MODEL, js.samplers.random_walk()), "exact zeros"),
        (lambda key: js.sample(key, _MODEL, js.samplers.myula()), "exact zeros"),
        (lambda key: js.sample(key, _MODEL, js.samplers.gibbs()), "exact zeros"),
        (lambda key: SpikeAndSlab() + js.priors.NonNegative(), "nonnegative=True"),
        (lambda key: SpikeAndSlab(1.0), "below 1"),
        (lambda key: SpikeAndSlab(0.1, 1.0, clustering=2.0).terms((3, 3)), "one axis"),
        (
            lambda key: js.sample(key, js.Model(js.likelihoods.Poisson(np.ones(8)), _MODEL.prior)),
            "needs likelihoods.Gaussian",
        ),
        (
            lambda key: js.sample(
                key,
                js.Model(
                    Gaussian(np.ones(10**4), js.operators.Function(jnp.cumsum, 10**4), 1.0),
                    _MODEL.prior,
                ),
            ),
            "takes its matrix",
        ),
    ],
)
def test_mistakes_are_named(call, words, key):
    with pytest.raises((TypeError, ValueError), match=words):
        call(key)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_spikes_mass_is_right_at_every_float_where_the_normal_tail_underflows(sign):
    ends = np.float32([9, 15]).view("i4")
    means = sign * np.arange(*ends, dtype="i4").view("f4")
    exact = special.log_ndtr(means.astype(float)) + means.astype(float) ** 2 / 2
    found = jax.jit(draws._log_mass)(means) - np.log(2 * np.pi) / 2
    np.testing.assert_allclose(found, exact, rtol=1e-5)
