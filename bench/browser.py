"""Page load times in headless Chromium."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Iterator
from typing import Any

from bench.run import BenchError
from bench.site import TIMEOUT, Page, Site
from harness.processes import LOOPBACK

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--disable-features=BackForwardCache",
)
_ONLY_LOOPBACK = ("--no-proxy-server", f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {LOOPBACK}")
# The wait for a frame keeps this page's painting out of the next page's time.
_OUTCOME = """
const finish = arguments[0], timing = performance.getEntriesByType("navigation")[0];
const answer = () => finish([timing.loadEventEnd, timing.responseStatus, document.documentElement.outerHTML]);
const poll = () => timing.loadEventEnd ? requestAnimationFrame(answer) : setTimeout(poll, 1);
poll();
"""


class Browser:
    def __init__(self, driver: Any, site: Site) -> None:
        self._driver, self._site = driver, site

    def load(self, setting: str, page: Page) -> float:
        """From the start of the navigation to the end of the load event."""
        base = self._site.urls[setting]
        # Cookies do not tell ports apart, so each load gets those of its own setting and user.
        cookies = [
            {"name": c.name, "value": c.value, "url": base} for c in self._site.session(setting, page.user).cookies
        ]
        self._driver.execute_cdp_cmd("Network.clearBrowserCookies", {})
        self._driver.execute_cdp_cmd("Network.setCookies", {"cookies": cookies})
        self._driver.get(base + page.path)
        milliseconds, status, text = self._driver.execute_async_script(_OUTCOME)
        page.check(setting, status, text)
        return float(milliseconds) / 1000


@contextlib.contextmanager
def browser(site: Site, only_loopback: bool) -> Iterator[Browser]:
    """`only_loopback` makes assets on other hosts fail at once."""
    from selenium import webdriver
    from selenium.common import WebDriverException

    program, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (program and driver):
        raise BenchError("chromium and chromedriver must be on PATH: run `make bench`, or install them")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in (*_FLAGS, *_ONLY_LOOPBACK * only_loopback, *["--no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(flag)
    try:
        with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
            chrome.set_page_load_timeout(TIMEOUT)
            yield Browser(chrome, site)
    except WebDriverException as problem:
        raise BenchError(f"the browser failed: {problem.msg}") from None
