"""What results show in a notebook."""

import base64
import dataclasses
import io
import re

import dask.array
import equinox as eqx
import jax
import numpy as np
import pytest
from PIL import Image

import jaxsapg as js
from tests.cli.conftest import STORED
from tests.io.test_stored import FORMAT_1

HOSTILE = '<script>alert("$x$")</script>'


def pictures(html):
    found = re.findall(r'src="data:image/png;base64,(.*?)" alt="(.*?)"', html)
    return {title: np.array(Image.open(io.BytesIO(base64.b64decode(c)))) for c, title in found}


def rows(html):
    return [re.findall(r"<t[dh]>(.*?)</t", row) for row in re.findall("<tr>.*</tr>", html)]


def model_of(y, theta=None):
    return js.Model(js.likelihoods.Gaussian(y, sigma=1.0), js.priors.Quadratic(theta))


def restoration_of(image, data, **fields):
    settings = STORED.settings | {"channel_axis": -1 if image.ndim == 3 else None}
    own = {"image": image, "data": data, "residual": data - image, "std": None, "outliers": None}
    return dataclasses.replace(STORED, settings=settings, **own | fields)


@pytest.fixture(scope="module")
def y():
    return np.random.default_rng(0).normal(0, 2, (12, 10))


def test_a_fit_shows_its_estimates_with_their_errors_and_its_trace(key, y):
    fit = js.estimate(key, model_of(y), standard_errors=True)
    header, row = rows(html := fit._repr_html_())
    assert header == ["unknown", "estimate", "standard error", "Monte Carlo error"]
    wanted = [each["theta"] for each in (fit.params, fit.standard_error, fit.monte_carlo_error)]
    np.testing.assert_allclose(np.array(row[1:], float), wanted, rtol=1e-3)
    assert list(pictures(html)) == ["theta"] and "Warning" not in html


def test_a_fit_of_many_unknowns_is_cut_short_and_their_names_stay_text(key):
    def log_joint(x, y, params):
        return -sum((x - each).dot(x - each) for each in params.values()) - (x - y).dot(x - y)

    params = {f"{HOSTILE}{n}": js.Unknown(np.ones(3), scale="linear") for n in range(8)}
    model = js.LatentModel(log_joint, np.ones(3), params, np.zeros(3))
    html = js.estimate(key, model, stop=js.estimation.Never(), max_steps=8)._repr_html_()
    assert "<script" not in html and "&lt;script&gt;" in html
    assert len(rows(html)) == 14 and len(pictures(html)) == 6 and "ran out of steps" in html


def test_a_batch_of_fits_shows_their_spread_and_has_a_row_for_each(key, y):
    def study(scale):
        return js.estimate(key, model_of(scale * y))

    scales = np.array([[1.0, 2, 3], [4, 5, 6]])
    fits = js.replicate(jax.vmap(study), scales)
    table, exact = fits.to_dataframe(), 1 / (scales**2 * np.mean(y**2) - 1)
    assert list(table) == ["theta", "theta_monte_carlo_error", "steps", "converged", "status"]
    np.testing.assert_allclose(table["theta"].unstack(), exact, rtol=1e-2)
    assert table["converged"].all() and set(table["status"]) == {"converged"}
    shown = np.array(rows(fits._repr_html_())[1][1:], float)
    np.testing.assert_allclose(shown, [exact.mean(), exact.std(), exact.min(), exact.max()], 1e-2)

    first = jax.tree.map(lambda leaf: leaf[0, 0], fits)
    vector = {"w": np.arange(2.0)}
    both = eqx.tree_at(lambda fit: (fit.params, fit.monte_carlo_error), first, (vector, vector))
    assert both.to_dataframe().loc[0, "w[1]"] == 1 and len(both.to_dataframe()) == 1


def test_under_a_transformation_results_show_as_text_and_make_no_table(key, y):
    def study(y):
        fit = js.estimate(key, model_of(y))
        results = fit, js.solve_map(fit.model), js.sample(key, fit.model)
        assert [each._repr_html_() for each in results] == [None] * 3
        with pytest.raises(TypeError, match="return the fits"):
            fit.to_dataframe()

    jax.eval_shape(study, y)


def test_a_posterior_and_a_map_estimate_show_their_pictures(key, y):
    model = model_of(y, 1.0)
    html = js.sample(key, model, chains=2, steps=200)._repr_html_()
    shown = pictures(html)
    assert list(shown) == ["Mean", "Standard deviation", "Log density"]
    assert "2 chains of 200" in html
    assert float(rows(html)[1][2]) == pytest.approx(0.5**0.5, rel=1e-3)
    for picture in shown["Mean"], pictures(js.solve_map(model)._repr_html_())["Value"]:
        assert np.corrcoef(picture.ravel(), y.ravel())[0, 1] > 0.999


def test_a_restoration_shows_before_and_after_and_its_findings_as_text(y):
    finding = js.restoration.Finding("file", "unreliable", HOSTILE)
    html = restoration_of(y, y[::-1], findings=(finding,))._repr_html_()
    shown = pictures(html)
    np.testing.assert_array_equal(shown["Data"][::-1], shown["Restored"])
    assert "<script" not in html and "Unreliable:</strong> &lt;script&gt;" in html


@pytest.mark.parametrize("name", ["fit", "posterior", "restoration"])
def test_the_results_of_the_first_release_show_themselves(name):
    assert pictures(js.io.load(FORMAT_1 / f"{name}.npz").result._repr_html_())


@pytest.mark.parametrize("shape", [(1_000_000,), (1300, 1100, 3), (3, 3000)])
@pytest.mark.parametrize("wrap", [np.asarray, dask.array.asarray])
def test_a_large_result_makes_a_small_display(rng, shape, wrap):
    noise = wrap(rng.standard_normal(shape, np.float32))
    html = restoration_of(noise, 2 * noise, std=abs(noise))._repr_html_()
    assert len(pictures(html)) == 3 and len(html) < 800_000
