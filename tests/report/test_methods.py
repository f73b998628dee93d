"""The verdict and the paragraph of methods, held against what `restore` is seen to run."""

import dataclasses
import re

import numpy as np
import pytest
from scipy import ndimage

import jaxsapg as js
from jaxsapg.report._methods import methods
from jaxsapg.report._verdict import verdict
from jaxsapg.restoration._findings import finding
from jaxsapg.restoration._methods import _penalised
from tests.truth import PSF, photograph

SCENE = photograph()[1][:, :64] * 0.8 + 20
NOISE = np.random.default_rng(0).standard_normal(SCENE.shape)
SHARP, BLURRED = SCENE + 8 * NOISE, ndimage.convolve(SCENE, PSF) + 2 * NOISE
COUNTS = np.random.default_rng(0).poisson(SCENE / 4)
SEEN = np.arange(SCENE.size).reshape(SCENE.shape) % 41 > 0
NUMBER = r"([\d.]+(?:e[-+]\d+)?)"
# The data, the arguments, and words that only such a run may have.
PATHS = {
    "measured": (SHARP, {}, ["denoised", "measured in the data", "minimising Stein"]),
    "given": (
        BLURRED,
        {"psf": PSF, "sigma": 2, "theta": 0.1},
        [", as given", "was given.", "kernel ("],
    ),
    "map": (SHARP, {"sigma": 8 + 0 * SHARP, "refine": False}, ["given map", "algorithm."]),
    "counts": (
        COUNTS,
        {"noise": "poisson", "background": 1},
        ["from the counts", "adds up", "of 1 was"],
    ),
    "gaps": (SHARP, {"mask": SEEN}, ["100 unobserved values were filled in"]),
    "border": (np.pad(SHARP, (0, 8)), {}, ["1,088 values that mark missing data"]),
    "sparse": (SHARP, {"mask": NOISE[::-1] > 1}, ["data, estimated by maximum marginal"]),
    "limited": (BLURRED, {"psf": "gaussian:2"}, ["still falling", "failed a test"]),
    "outliers": (SHARP + 200 * ~SEEN, {"noise": "impulsive"}, ["with outliers"]),
    "family": (BLURRED, {"psf": "gaussian"}, ["family, estimated from the data (width"]),
    "raised": (SHARP, {"psf": "gaussian:1.5", "noise": "gaussian"}, ["was raised", "failed a"]),
    "chain": (
        BLURRED,
        {"psf": PSF, "uncertainty": True, "prior": "smooth"},
        ["Langevin", "Hessian"],
    ),
    "patches": (np.tile(SHARP, (3, 3)), {"patches_above": 2**14}, ["patches that hold"]),
    "tiles": (SHARP, {"tile": 32}, ["overlapping tiles"]),
    "learned": (SHARP, {"prior": "learned", "uncertainty": True}, ["mixture", "local roughness."]),
    "points": (BLURRED, {"prior": "points", "psf": PSF, "uncertainty": True}, ["fresh noise"]),
    "auto": (SHARP, {"prior": "auto"}, ["blend of priors", "% learned"]),
    "constant": (0 * SHARP, {}, ["returned them unchanged"]),
}


@pytest.fixture
def ran(monkeypatch):
    """By the name of each step, the arguments and the result of its calls."""
    calls = {}
    for name in ("_estimate", "_minimise", "sample", "nearest_minimum"):

        def spy(*arguments, name=name, real=getattr(_penalised, name), **named):  # noqa: B008
            calls.setdefault(name, []).append((arguments, found := real(*arguments, **named)))
            return found

        monkeypatch.setattr(_penalised, name, spy)
    return calls


def stated(text, before):
    return pytest.approx(float(re.search(before + NUMBER, text)[1].rstrip(".")), rel=0.006)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsapg.RestorationWarning")
@pytest.mark.parametrize("name", PATHS)
def test_the_paragraph_is_true_of_what_ran(name, ran):
    y, options, phrases = PATHS[name]
    out = js.restore(y, **options)
    text = methods({"": out}, js.report.Source())
    assert all(phrase in text for phrase in phrases), text
    assert ("deconvolved" in text) == ("psf" in options)
    assert ("Error bars" in text) == ("uncertainty" in options)
    assert ("Langevin" in text) == ("sample" in ran) and ("failed" in text) == bool(out.misfit)
    if name != "constant":
        assert out.sigma == stated(text, "mean square of ")
    if out.model is None:
        return
    # The model's units are those in which y has variance 1.
    scale = out.to_image(np.ones(out.model.shape), is_spread=True).mean()
    solved = ran["_minimise"][-1][0][0]
    weight = next(iter(getattr(solved.prior, "parts", {"": solved.prior}).values())).theta
    assert float(weight) / scale == stated(text, "weight, θ = ")
    if name not in ("counts", "outliers"):
        assert np.mean(solved.likelihood.sigma) * scale == stated(text, "mean square of ")
    assert ("SAPG" in text) == ("_estimate" in ran)
    assert ("minimising" in text) == ("nearest_minimum" in ran and ran["nearest_minimum"][-1][1][1])
    if "sample" in ran:
        assert float(ran["sample"][-1][0][1].prior.theta) / scale == stated(text, "with θ = ")
    if "was raised" in text:
        assert float(ran["_estimate"][0][0][1].likelihood.sigma) * scale == stated(
            text, "measured "
        )


@pytest.fixture(scope="module")
def good():
    return js.restore(BLURRED, psf=PSF, sigma=2, theta=0.1)


def test_each_part_has_its_verdict_and_the_worst_leads(good):
    bad = dataclasses.replace(good, findings=(finding("ringing", 0.1, -5),), misfit="rings")
    doubtful = dataclasses.replace(good, findings=(finding("few_samples"),))
    results = {"red": good, "green": bad, "blue": doubtful}
    command = ("jaxsapg", "restore", "my file.tif", "--psf=a.tif", "--psf=b.tif", "--force")
    found = verdict(results, js.report.Source(command=command))
    assert found.parts == {"red": "note", "green": "unreliable", "blue": "warning"}
    assert found.next_try == "jaxsapg restore 'my file.tif' --force --psf=gaussian"
    page = js.report.render(results, "a")
    assert "That holds for 1 of its 3 parts" in page and "psf=&#39;gaussian&#39;" in page
    assert "For green: the result failed a test" in methods(results, js.report.Source())


def test_a_doubt_about_the_file_is_no_clean_verdict(good):
    assert verdict({"": good}, js.report.Source()).severity == "note"
    assert (
        verdict({"": good}, js.report.Source(warnings=("A plane is missing.",))).severity
        == "warning"
    )


def test_a_still_signal_keeps_its_peak(good):
    signal = np.zeros(100_000)
    signal[12_345] = 7
    fields = dict.fromkeys(("image", "data", "residual"), signal)
    page = js.report.render(dataclasses.replace(good, **fields), "a")
    assert re.search(r'points="[^"]* 113\.1,10\.0 ', page)
