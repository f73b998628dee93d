import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg import diagnostics, likelihoods, priors, samplers

MODEL = js.Model(likelihoods.Gaussian(np.arange(16.0).reshape(4, 4) - 5, sigma=2.0), priors.L1(0.8))


def amplitudes(x):
    return jnp.abs(jnp.fft.fft2(x))


@pytest.fixture(scope="module")
def posterior():
    options = {
        "statistics": {"amplitudes": amplitudes},
        "scales": [2],
        "intervals": True,
        "keep_samples": True,
    }
    return js.sample(jax.random.key(0), MODEL, steps=12_006, thin=2, chains=3, **options)


@pytest.mark.slow
def test_streamed_statistics_equal_those_of_the_kept_samples(posterior):
    samples = np.asarray(posterior.samples, float)
    assert samples.shape == (3, 6003, 4, 4)
    np.testing.assert_allclose(posterior.mean, samples.mean((0, 1)), atol=1e-4)
    np.testing.assert_allclose(posterior.std, samples.std((0, 1), ddof=1), rtol=1e-4)
    np.testing.assert_allclose(
        posterior.means["amplitudes"], np.abs(np.fft.fft2(samples)).mean((0, 1)), rtol=1e-4
    )
    blocks = samples.reshape(-1, 2, 2, 2, 2).mean((2, 4))
    np.testing.assert_allclose(posterior.stds["scale_2"], blocks.std(0, ddof=1), rtol=1e-4)
    np.testing.assert_allclose(
        posterior.interval(0.9), np.quantile(samples, [0.05, 0.95], (0, 1)), atol=0.06
    )
    np.testing.assert_allclose(posterior.r_hat, diagnostics.split_r_hat(samples), atol=1e-4)
    assert posterior.mean_squared_jump == pytest.approx(
        float(diagnostics.mean_squared_jump(samples)), rel=1e-3
    )
    assert np.median(posterior.ess / diagnostics.effective_sample_size(samples)) == pytest.approx(
        1, abs=0.2
    )
    energies = jax.vmap(MODEL.energy)(samples.reshape(-1, 4, 4))
    assert np.mean(energies <= posterior.hpd_threshold(0.8)) == pytest.approx(0.8, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_agrees_on_the_effective_sample_size(posterior):
    import arviz

    theirs = arviz.ess(posterior.to_arviz(), var_names=["x"], method="mean")["x"]
    np.testing.assert_allclose(
        diagnostics.effective_sample_size(posterior.samples), theirs, rtol=0.1
    )


@pytest.mark.slow
def test_every_plot_draws_what_it_is_given(posterior):
    figures = {
        "Standard deviation scale 2": posterior.plot(),
        "squared_jump": js.plots.traces(posterior),
        "Split R-hat": js.plots.mixing(posterior),
        "Slowest component": js.plots.components(posterior.samples),
        "": js.plots.autocorrelation({"$^$": posterior.log_density}),
    }
    for title, figure in figures.items():
        assert title in [axes.get_title() for axes in figure.axes]
        assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_long_float32_run_keeps_its_accuracy_far_from_zero(key):
    model = js.Model(likelihoods.Gaussian(np.full(4, 3000.0), sigma=0.1), priors.Sum())
    posterior = js.sample(key, model, samplers.exact_gaussian(), steps=400_000, burn_in=0)
    np.testing.assert_allclose(posterior.mean, 3000, atol=1e-3)
    np.testing.assert_allclose(posterior.std, 0.1, rtol=5e-3)


@pytest.mark.slow
def test_memory_grows_only_by_the_scalar_traces(key):
    model = js.Model(likelihoods.Gaussian(np.zeros((64, 64)), sigma=1.0), priors.L1(1.0))

    def peak(steps):
        usage = (
            jax.jit(lambda k: js.sample(k, model, steps=steps).std)
            .lower(key)
            .compile()
            .memory_analysis()
        )
        return usage.temp_size_in_bytes

    assert peak(100_000) - peak(1000) <= 4 * 4 * 120_000


def test_a_short_chain_warns(key):
    with pytest.warns(js.SamplingWarning, match="too short"):
        posterior = js.sample(key, MODEL, samplers.myula(factor=0.01), steps=200)
    assert posterior.status == js.Status.few_samples
    with pytest.raises(ValueError, match="intervals=True"):
        posterior.interval()


def test_unknown_parameters_are_refused(key):
    with pytest.raises(ValueError, match="theta still unknown"):
        js.sample(key, js.Model(MODEL.likelihood, priors.L1()))


def log_joint(x, y, params):
    return -jnp.sum((x["a"] - y) ** 2) - x["b"] ** 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
@pytest.mark.parametrize(
    "model",
    [MODEL, js.LatentModel(log_joint, np.ones(3), {}, {"a": np.zeros(3), "b": 0.0})],
    ids=["array", "pytree"],
)
def test_each_chain_continues_from_its_own_position(model, key):
    crawl = {"sampler": samplers.myula(factor=1e-9), "steps": 8, "chains": 3}
    shapes = model.unpack(jnp.zeros(model.shape))
    apart = jax.tree.map(lambda leaf: jnp.stack([leaf + n for n in range(3)]), shapes)
    after = js.sample(key, model, position=apart, **crawl).position
    chex.assert_trees_all_close(after, apart, atol=0.01)
    with pytest.raises(ValueError, match="chains=3"):
        js.sample(key, model, position=after, chains=2)
