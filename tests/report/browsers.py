"""Chromium and Firefox behind one WebDriver interface. Each needs its driver on the PATH."""

import os
import re
import shutil

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.common.actions.pointer_input import PointerInput
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

_PROGRAMS = {
    "chromium": (("chromium", "chromium-browser", "google-chrome"), "chromedriver"),
    "firefox": (("firefox-esr", "firefox"), "geckodriver"),
}
NAMES = list(_PROGRAMS)
_QUIET = ("quic", "background-networking", "component-update", "sync")


def started(name, *, is_dark=False):
    programs, driver = _PROGRAMS[name]
    program, driver = next(filter(None, map(shutil.which, programs)), None), shutil.which(driver)
    if not (program and driver):
        pytest.skip(f"needs {name} and its driver")
    if name == "firefox":
        options = webdriver.FirefoxOptions()
        options.set_preference("layout.css.prefers-color-scheme.content-override", int(not is_dark))
        kind, service = webdriver.Firefox, webdriver.FirefoxService(driver)
    else:
        options = webdriver.ChromeOptions()
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        flags = [f"--disable-{what}" for what in _QUIET] + ["--no-sandbox"] * is_root
        for flag in [*flags, f"--blink-settings=preferredColorScheme={int(not is_dark)}"]:
            options.add_argument(flag)
        kind, service = webdriver.Chrome, webdriver.ChromeService(driver)
    options.add_argument("--headless")
    options.binary_location = program
    browser = kind(options, service)
    browser.set_window_size(1100, 1400)
    return browser


class Page:
    def __init__(self, browser):
        self.browser = browser

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def run(self, script, *arguments):
        return self.browser.execute_script(script, *arguments)

    def until(self, condition):
        WebDriverWait(self.browser, 10, 0.05).until(lambda _: condition())

    def slide(self, name, value):
        change = "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('input'))"
        self.run(change, self[name], value)

    def grey(self, canvas, across):
        read = "return c.getContext('2d').getImageData(x * c.width, c.height / 4, 1, 1).data[0]"
        return self.run(f"const [c, x] = arguments; {read}", self[canvas], across)

    def curve(self, name):
        """The x and the y of its points."""
        path = self.browser.find_element("css selector", f"#profile .{name}").get_attribute("d")
        return np.array(re.findall(r"(-?[\d.]+),([\d.]+)", path), float).T

    def labels(self):
        return self.run(
            "return [...document.querySelectorAll('#profile text')].map(e => e.textContent)"
        )

    def line(self):
        return [int(self[name].get_property("value")) for name in ("x0", "y0", "x1", "y1")]

    def spot(self, name, across, down):
        box = self.run("return arguments[0].getBoundingClientRect()", self[name])
        return round(box["left"] + across * box["width"]), round(box["top"] + down * box["height"])

    def scroll(self, spot, by):
        origin = ScrollOrigin.from_viewport(*spot)
        webdriver.ActionChains(self.browser).scroll_from_origin(origin, 0, by).perform()

    def stroke(self, kind, *paths):
        """Each path is that of a mouse or a finger, from one spot to another."""
        pointers = [PointerInput(kind, f"{kind} {number}") for number in range(len(paths))]
        actions = ActionBuilder(self.browser, pointers[0])
        actions.devices.extend(pointers[1:])
        for pointer, (start, end) in zip(pointers, paths, strict=True):
            for step, (x, y) in enumerate(np.linspace(start, end, 6).round().tolist()):
                pointer.create_pointer_move(20, x, y, origin="viewport")
                if not step:
                    pointer.create_pointer_down(button=0)
            pointer.create_pointer_up(0)
        actions.perform()
