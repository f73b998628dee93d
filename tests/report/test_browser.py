"""The page in Chromium, which must be on the PATH."""

import dataclasses
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import jaxsapg as js

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
STORED = js.io.load(Path(__file__).parents[1] / "stored" / "2" / "restoration.npz").result
MARKUP = "</script><img src=x onerror=alert(1)>"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(BROWSER is None, reason="needs Chromium")]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def opened(browser, tmp_path):
    page, faults = browser.new_page(viewport={"width": 1100, "height": 1200}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or faults.append(r))

    def show(results, **source):
        text = js.report.render(results, MARKUP, source=js.report.Source(**source))
        (tmp_path / "a.html").write_text(text, "utf-8")
        page.goto((tmp_path / "a.html").as_uri())
        expect(page.locator("#viewer")).to_be_visible()
        return page

    yield show
    assert not faults


def result(image):
    fields = {"image": image, "data": image / 2, "residual": 0 * image, "std": 0 * image + 5}
    return dataclasses.replace(STORED, sigma=1.0, **fields)


def grey(page, canvas, across):
    read = "(c, x) => c.getContext('2d').getImageData(x * c.width, c.height / 4, 1, 1).data[0]"
    return page.locator(canvas).evaluate(read, across)


def test_slider_zoom_slices_and_profile_show_the_numbers(opened):
    ramp = np.tile(np.linspace(0, 255, 64), (3, 64, 1)) * [[[0.25]], [[1]], [[0.5]]]
    results = {"first": result(ramp), MARKUP: result(ramp[..., ::-1])}
    page = opened(results, spacing=(2.0, 0.5, 0.5), unit="µm")
    assert (grey(page, "#compared", 0.4), grey(page, "#compared", 0.8)) == pytest.approx(
        (51, 204), abs=4
    )
    page.fill("#divider", "0.1")
    assert grey(page, "#compared", 0.4) == pytest.approx(102, abs=4)
    expect(page.locator("#compared")).to_have_attribute("data-bar", "5 µm")

    def heights(name):
        path = page.locator(f"#profile .{name}").get_attribute("d")
        return np.array(re.findall(r",([\d.]+)", path), float)

    restored, band = heights("restored"), heights("band")
    # The line spans 0.8 of the ramp, and the band is 4 × 5 wide.
    assert (band[10] - band[-11]) / np.ptp(restored) == pytest.approx(20 / 204, rel=0.05)

    page.select_option("#map", label="Restored")
    box = page.locator("#compared").bounding_box()
    page.mouse.dblclick(box["x"] + box["width"] / 2, box["y"] + box["height"] / 4)
    assert grey(page, "#mapped", 0.9) == pytest.approx(0.7 * 255, abs=4)
    expect(page.locator("#mapped")).to_have_attribute("data-bar", "2 µm")
    page.click("#reset")
    page.fill("#slice", "2")
    assert grey(page, "#mapped", 0.8) == pytest.approx(102, abs=4)
    expect(page.locator("#depth")).to_have_text("2, at 4 µm")
    page.select_option("#view", label=MARKUP)
    expect(page.locator("#view")).to_have_value("1")
    page.wait_for_function(
        "document.querySelector('#mapped').getContext('2d').getImageData(9, 99, 1, 1).data[0] > 99"
    )
    assert "maximum a posteriori" in page.inner_text("#methods")


def test_a_signal_is_drawn_along_its_axis(opened):
    page = opened(result(np.sin(np.arange(50.0))), positions=np.linspace(400, 700, 50), unit=MARKUP)
    expect(page.locator("#pictures")).to_be_hidden()
    assert {"500", MARKUP} <= set(page.locator("#profile text").all_text_contents())
