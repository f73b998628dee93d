"""The page in Chromium and in Firefox."""

import dataclasses
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import skimage
from PIL import Image
from scipy import ndimage
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

import jaxsapg as js
from jaxsapg.cli import main
from tests.report.browsers import NAMES, Page, started

STORED = js.io.load(Path(__file__).parents[1] / "stored" / "2" / "restoration.npz").result
MARKUP = "</script><img src=x onerror=alert(1)>"
RAMP = np.tile(np.linspace(0, 255, 64), (64, 1))
# Anything that the page throws or fetches ends up in its title.
SPY = """<head><script>
onerror = onunhandledrejection = (e) => (document.title = `fault: ${e.reason ?? e}`);
new PerformanceObserver((seen) => {
  if (seen.getEntries().some((e) => /^http/.test(e.name))) document.title = "fault: a request";
}).observe({ type: "resource" });
</script>"""
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=NAMES)
def browser(request):
    with started(request.param) as driver:
        yield driver


@pytest.fixture
def opened(browser, tmp_path):
    def show(results, **source):
        if not isinstance(text := results, str):
            text = js.report.render(results, MARKUP, source=js.report.Source(**source))
        (tmp_path / "a.html").write_text(text.replace("<head>", SPY), "utf-8")
        browser.get((tmp_path / "a.html").as_uri())
        (page := Page(browser)).until(page["viewer"].is_displayed)
        return page

    yield show
    assert not browser.title.startswith("fault")


def result(image, **settings):
    fields = {"image": image, "data": image / 2, "residual": 0 * image, "std": 0 * image + 5}
    return dataclasses.replace(STORED, sigma=1.0, settings=STORED.settings | settings, **fields)


def test_slider_zoom_slices_and_profile_show_the_numbers(opened):
    ramp = RAMP * [[[0.25]], [[1]], [[0.5]]]
    results = {"first": result(ramp), MARKUP: result(ramp[..., ::-1])}
    page = opened(results, spacing=(2.0, 0.5, 0.5), unit="µm")
    assert [page.grey("compared", x) for x in (0.4, 0.8)] == pytest.approx((51, 204), abs=4)
    page.slide("divider", 0.1)
    assert page.grey("compared", 0.4) == pytest.approx(102, abs=4)
    assert page["compared"].get_attribute("data-bar") == "5 µm"

    restored, band = page.curve("restored")[1], page.curve("band")[1]
    # The line spans 0.8 of the ramp, and the band is 4 × 5 wide.
    assert (band[10] - band[-11]) / np.ptp(restored) == pytest.approx(20 / 204, rel=0.05)

    Select(page["map"]).select_by_visible_text("Restored")
    page.slide("map", 1)
    page["closer"].click()
    assert page.grey("mapped", 0.9) == pytest.approx(0.7 * 255, abs=4)
    assert page["mapped"].get_attribute("data-bar") == "2 µm"
    page["reset"].click()
    page.slide("slice", 2)
    assert page.grey("mapped", 0.8) == pytest.approx(102, abs=4)
    assert page["depth"].text == "2, at 4 µm"
    Select(page["view"]).select_by_visible_text(MARKUP)
    page.until(lambda: page.grey("mapped", 0.02) > 99)


@pytest.fixture(scope="module")
def commanded(tmp_path_factory):
    """The reports of the command, on a PSF that is too wide and on one for a JPEG."""
    folder, scene = (
        tmp_path_factory.mktemp("my files"),
        skimage.data.camera()[100:228, 200:328] * 0.9,
    )
    noise = np.random.default_rng(0).normal(0, 1, scene.shape)
    runs = {
        "a.png": (1.5, "--psf gaussian:3"),
        "a.jpg": (1, "--psf gaussian:2 --uncertainty"),
    }
    for name, (width, flags) in runs.items():
        y = ndimage.gaussian_filter(scene, width) + noise
        Image.fromarray(y.round().clip(0, 255).astype(np.uint8)).save(folder / name)
        out = ["--out", str(folder / name[-3:]), "--no-cache"]
        assert main(["restore", str(folder / name), *flags.split(), *out]) == 0
    return folder


@pytest.mark.heavy
def test_a_ruined_result_says_so_first_and_gives_a_command_that_helps(opened, commanded, tmp_path):
    page = opened((commanded / "png/report.html").read_text("utf-8"))
    assert page.run("return document.querySelector('h1 + *').innerText").startswith("Do not use")
    assert "Converged" not in page.run("return document.body.innerText")
    assert main([*shlex.split(page["next"].text)[1:], "--out", str(tmp_path / "next")]) == 0
    page = opened((tmp_path / "next/report.html").read_text("utf-8"))
    assert page["verdict"].text.startswith("No fault was found.")
    assert "of the gaussian family, estimated from the data (width 1." in page["methods"].text


@pytest.mark.heavy
def test_the_methods_of_a_failed_fit_say_what_happened(opened, commanded):
    text = opened((commanded / "jpg/report.html").read_text("utf-8"))["methods"].text
    summary = json.loads((commanded / "jpg/result.json").read_text())
    made = summary["provenance"]
    for words in ("failed a test of its fit", "gaussian:2; lengths in pixels"):
        assert words in text
    assert f"weight, θ = {summary['theta']:.3g} " in text
    assert f"with θ = {made['chain_theta']:.3g}." in text
    assert ("measured in the data" in text) == (made["sigma"] == "measured")
    assert ("minimising" in text) == (made["theta"] == "least_risk")


def test_a_level_profile_has_every_pixel_once(opened):
    page = opened(result(np.tile(np.arange(97.0) % 2 * 100, (61, 1))))
    for first, last in [(0, 96), (3, 44), (10, 87), (81, 7), (5, 6)]:
        for name, value in zip(("x0", "x1"), (first, last), strict=True):
            page.slide(name, value)
        heights = page.curve("restored")[1]
        assert len(heights) == abs(last - first) + 1 and np.all(np.diff(heights) != 0)


def test_the_menu_and_the_picture_agree_after_going_back(opened, browser, tmp_path):
    page = opened({"rising": result(RAMP), "falling": result(RAMP[:, ::-1])})
    Select(page["view"]).select_by_visible_text("falling")
    page.until(lambda: page.grey("compared", 0.9) < 99)
    (tmp_path / "b.html").write_text("elsewhere")
    browser.get((tmp_path / "b.html").as_uri())
    browser.back()
    page.until(page["viewer"].is_displayed)
    browser.execute_async_script("setTimeout(arguments[0], 300)")  # forms are restored late
    is_falling = page.grey("compared", 0.9) < 99
    assert Select(page["view"]).first_selected_option.text == (
        "falling" if is_falling else "rising"
    )


def test_a_falling_axis_zooms_in_under_the_pointer(opened):
    positions = np.linspace(4000, 400, 901)
    spectrum = 100 * np.exp(-(((positions - 1000) / 8) ** 2))
    about = {"positions": positions, "position_name": MARKUP, "channels": {"": ("absorbance",)}}
    page = opened(result(spectrum), **about)
    assert not page["pictures"].is_displayed() and MARKUP in page.labels()
    assert "for absorbance" in page["subject"].text
    across, heights = page.curve("restored")
    left, top = page.spot("profile", 0, 0.3)
    for _ in range(8):
        page.scroll((left + round(across[heights.argmin()]), top), -100)
    page.until(lambda: len(page.curve("restored")[0]) < 250)
    zoomed, heights = page.curve("restored")
    assert zoomed[heights.argmin()] == pytest.approx(across[150], abs=15)
    assert page["peak"].text.startswith("Highest at 1000: data 50, restored 100")
    stills = page.run(
        "return [...document.querySelectorAll('#stills text')].map(e => e.textContent)"
    )
    assert {"400", "4000"} <= set(stills)


def test_a_page_that_loads_in_a_hidden_frame_has_pictures_once_it_is_shown(
    opened, browser, tmp_path
):
    page = opened(result(RAMP))
    (tmp_path / "b.html").write_text(
        "<iframe id=f src=a.html width=900 height=900 hidden></iframe>"
    )
    browser.get((tmp_path / "b.html").as_uri())
    browser.execute_async_script("setTimeout(arguments[0], 300)")
    page.run("arguments[0].hidden = false", page["f"])
    browser.switch_to.frame(page["f"])
    page.until(lambda: abs(page.grey("compared", 0.8) - 204) < 4)
    browser.switch_to.default_content()


def test_keys_alone_zoom_move_and_place_a_profile(opened):
    page = opened(result(RAMP))
    page["compared"].send_keys(
        "+", "+", Keys.ARROW_RIGHT, Keys.ARROW_RIGHT, Keys.ARROW_UP, Keys.ENTER
    )
    # The view is 16 pixels wide, and has moved by 4 and by −2 from the middle.
    assert page.line() == pytest.approx([29, 30, 42, 30], abs=1)
    page["x1"].send_keys(Keys.ARROW_UP)
    assert page["peak"].text.startswith(f"Highest at column {page.line()[2]}, row {page.line()[3]}")
    assert page.line()[2] == 43


def test_fingers_alone_scroll_pinch_move_and_draw(opened):
    page = opened(result(RAMP))

    def at(across, down):
        return page.spot("mapped", across, down)

    def touch_action():
        return page["mapped"].value_of_css_property("touch-action")

    assert touch_action() == "pan-y"
    page.stroke("touch", (at(0.4, 0.25), at(0.3, 0.25)), (at(0.6, 0.25), at(0.7, 0.25)))
    assert (
        page.grey("compared", 0.9) == pytest.approx(0.7 * 255, abs=6) and touch_action() == "none"
    )
    page.stroke("touch", (at(0.6, 0.2), at(0.4, 0.2)))
    assert page.grey("compared", 0.9) == pytest.approx(0.8 * 255, abs=6)
    page["drawing"].click()
    page.stroke("touch", (at(0.1, 0.25), at(0.9, 0.25)))
    assert page.line() == pytest.approx([25, 16, 51, 16], abs=1)


def test_the_wheel_scrolls_the_page_past_a_picture(opened):
    page = opened(result(RAMP))
    page.run("document.body.style.paddingBottom = '2000px'")
    page.scroll(page.spot("compared", 0.5, 0.3), 200)
    page.until(lambda: page.run("return scrollY") > 0)
    assert page["compared"].get_attribute("data-bar") == "10 pixels"


def test_a_line_can_be_drawn_in_a_zoomed_picture_and_gives_its_values(opened):
    bead = np.zeros((64, 64, 3))
    bead[30, 35] = 21_000, 21_898, 22_796
    page = opened(result(bead, channel_axis=2))
    assert "mean of the three colours" in page["subject"].text
    for name in ("closer", "closer", "drawing"):
        page[name].click()
    row = (30.5 - 24) / 16
    page.stroke("mouse", (page.spot("mapped", 0.2, row), page.spot("mapped", 0.9, row)))
    assert page.line() == [27, 30, 38, 30]
    assert page["peak"].text.startswith("Highest at column 35, row 30: data 10949, restored 21898")
    page.stroke("mouse", (page.spot("mapped", 0.1, 0.1),) * 2)
    assert page["pointed"].text.startswith("At column 25, row 25: data 0")


@pytest.mark.parametrize("name", NAMES)
def test_the_page_follows_a_dark_theme(name, tmp_path):
    (tmp_path / "a.html").write_text(js.report.render(result(RAMP), "a"), "utf-8")
    with started(name, is_dark=True) as browser:
        browser.get((tmp_path / "a.html").as_uri())
        body = browser.find_element("tag name", "body")
        assert "(22, 22, 22" in body.value_of_css_property("background-color")
