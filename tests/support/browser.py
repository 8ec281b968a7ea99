"""Chromium, with every name under .test on loopback and no other name at all."""

import os

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from tests.support.programs import require_program
from tests.support.waiting import eventually

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--no-proxy-server", "--disable-dev-shm-usage"),
    "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


class Browser(webdriver.Chrome):
    def visit(self, url):
        self.get("about:blank")
        self.get(url)

    def all(self, selector):
        return self.find_elements(By.CSS_SELECTOR, selector)

    def one(self, selector):
        return eventually(lambda: self.all(selector))[0]

    @property
    def text(self):
        return self.execute_script("return document.body.innerText")

    def shows(self, *texts):
        try:
            eventually(lambda: all(text in self.text for text in texts))
        except AssertionError:
            pytest.fail(f"{texts} are not all in: {self.text}")

    def press(self, *keys):
        webdriver.ActionChains(self).send_keys(*keys).perform()

    def sign_in(self, url, *typed):
        """By keyboard alone."""
        self.visit(url)
        self.one("form")
        self.press(*typed, Keys.ENTER)

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def prefer(self, scheme):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})


def start_browser(profile, *flags):
    options = webdriver.ChromeOptions()
    options.binary_location = require_program("chromium")
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    for flag in (*FLAGS, *flags, *as_root, f"--user-data-dir={profile}"):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return Browser(options, webdriver.ChromeService(require_program("chromedriver")))
