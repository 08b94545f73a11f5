"""Headless Chromium, with a record of every request that its pages make.

Import `browser` into a test module to use it. COVFLOW_SCREENSHOTS names a folder for pictures.
"""

import json
import os
import shutil
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1280,800",
]
# Bokeh draws inside shadow roots, which innerText does not enter.
ALL_TEXT = """
const read = node => node.nodeType === Node.TEXT_NODE ? node.data
  : ["SCRIPT", "STYLE"].includes(node.nodeName) ? ""
  : [...(node.shadowRoot ?? node).childNodes].map(read).join(" ");
return read(document.body).replace(/\\s+/g, " ");
"""


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)
    return result


class Browser:
    def __init__(self, driver):
        self.driver = driver
        self.open, self.evaluate = driver.get, driver.execute_script

    def text(self):
        return self.evaluate(ALL_TEXT)

    def screenshot(self, name):
        if folder := os.environ.get("COVFLOW_SCREENSHOTS"):
            self.driver.save_screenshot(Path(folder, f"{name}.png"))

    def hosts_asked(self):
        """The hosts of all requests since the last call, whether or not they were answered."""
        events = (json.loads(e["message"])["message"] for e in self.driver.get_log("performance"))
        urls = [
            urlsplit(event["params"].get("request", event["params"])["url"])
            for event in events
            if event["method"] in ("Network.requestWillBeSent", "Network.webSocketCreated")
        ]
        return {url.hostname for url in urls if url.scheme in ("http", "https", "ws", "wss")}


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    chromedriver = shutil.which("chromedriver")
    if not (chromium and chromedriver):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("chromium and chromedriver are not both on PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"performance": "ALL"})
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
        yield Browser(driver)
