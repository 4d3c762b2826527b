"""Headless Chromium, which may reach nothing but loopback."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.processes import require


@contextmanager
def browser_page(**context):
    """It fails if a script has, or if the page has asked another host for anything."""
    program = require(shutil.which("chromium"), "Chromium")
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(
            executable_path=program, args=[only_loopback, "--no-proxy-server"]
        )
        page = browser.new_context(**context).new_page()
        page.set_default_timeout(60_000)
        faults, asked = [], []
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda request: asked.append(request.url))
        try:
            yield page
        finally:
            browser.close()
        assert faults == []
        assert [url for url in asked if not url.startswith(("http://127.0.0.1:", "file:"))] == []
