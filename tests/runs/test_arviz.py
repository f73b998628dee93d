import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg import likelihoods, operators, priors

pytestmark = [
    pytest.mark.filterwarnings("ignore::FutureWarning"),
    pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning"),
]
Y = np.random.default_rng(0).normal(0, 2, (2, 3))


@pytest.fixture(scope="module")
def posterior():
    data = likelihoods.Gaussian(Y, operators.Mask(Y[0, 1] != Y), 1.0)
    return js.sample(
        jax.random.key(0),
        js.Model(data, priors.Quadratic(1.0)),
        js.samplers.proximal_mala(),
        chains=4,
        steps=500,
        keep_samples=True,
        traces={"rows": lambda x: x.sum(1)},
    )


def test_it_has_chains_named_axes_statistics_and_the_data_even_from_a_file(posterior, tmp_path):
    js.io.save(tmp_path / "posterior.npz", posterior)
    data = js.io.load(tmp_path / "posterior.npz").result.to_arviz()
    assert dict(data.posterior["x"].sizes) == {"chain": 4, "draw": 500, "row": 2, "column": 3}
    assert data.posterior["rows"].dims[2:] == ("rows_index",)
    assert set(data.sample_stats) == {"lp", "squared_jump", "acceptance_rate"}
    assert data.warmup_sample_stats["lp"].shape == (4, 100)
    assert data.observed_data["y"].dims == ("row", "column")
    np.testing.assert_allclose(data.observed_data["y"], np.where(Y[0, 1] != Y, Y, np.nan), 1e-6)


def test_axes_take_the_names_and_coordinates_that_are_given(posterior):
    data = posterior.to_arviz(dims={"x": ["band", "depth"]}, coords={"band": ["red", "blue"]})
    np.testing.assert_array_equal(data.posterior["x"].sel(band="blue"), posterior.samples[:, :, 1])
    with pytest.raises(ValueError, match="give it 2 dims"):
        posterior.to_arviz(dims={"x": ["band"]})
    with pytest.raises(ValueError, match="the variables are"):
        posterior.to_arviz(dims={"z": ["band"]})
    with pytest.raises(ValueError, match="pick one"):
        jax.tree.map(lambda leaf: leaf[None], posterior).to_arviz()


@pytest.mark.slow
def test_the_usual_summary_and_plots_work(posterior):
    import arviz

    matplotlib.use("agg")
    data = posterior.to_arviz()
    table = arviz.summary(data, var_names=["x"])
    exact = np.where(Y[0, 1] != Y, Y / 2, 0).ravel()
    assert np.all(abs(table["mean"] - exact) < 4 * table["mcse_mean"])
    assert len(arviz.summary(data)) == 10
    assert arviz.plot_trace(data) is not None and arviz.plot_rank(data) is not None


def test_complex_signals_several_data_sets_and_pytrees_keep_their_parts(key):
    both = operators.Complex(operators.Identity(Y.shape))
    data = likelihoods.Sum(
        near=likelihoods.Gaussian(1j * Y, both, 1.0), far=likelihoods.Gaussian(Y + 0j, both, 2.0)
    )
    options = {"steps": 8, "keep_samples": True, "confirm": False}
    found = js.sample(key, js.Model(data, priors.Quadratic(1.0)), **options).to_arviz()
    assert found.posterior["x"].dims[2:] == ("row", "column", "part")
    np.testing.assert_allclose(found.observed_data["y.near"].sel(part="imaginary"), Y, 1e-6)

    def log_joint(x, y, params):
        return -jnp.sum((x["level"] - y["counts"]) ** 2) - x["shift"] ** 2

    model = js.LatentModel(log_joint, {"counts": Y}, {}, {"level": Y, "shift": 0.0})
    found = js.sample(key, model, **options).to_arviz()
    assert found.posterior["level"].dims[2:] == ("level_row", "level_column")
    assert found.posterior["shift"].shape == (1, 8) and list(found.observed_data) == ["y.counts"]
