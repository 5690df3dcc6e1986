"""Builds the site once, and reads it from file:// in Chromium, on a desktop and on a phone, and in Firefox."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from tests.programs import require
from tests.site.devices import DEVICES

ROOT = Path(__file__).parents[2]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]


@pytest.fixture(scope="session")
def build():
    def run(source, out):
        command = [sys.executable, "-m", "sphinx", "-W", "-q", "-b", "html", source, out]
        done = subprocess.run(command, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr

    return run


@pytest.fixture(scope="session")
def site(tmp_path_factory, build):
    """The build writes the reference pages beside its source, so it works on a copy.

    MCX_BUILT_SITE may name a finished build to read instead, which saves a minute.
    """
    if built := os.environ.get("MCX_BUILT_SITE"):
        return Path(built).resolve()
    copy = tmp_path_factory.mktemp("site")
    shutil.copytree(ROOT / "docs", copy / "docs", ignore=shutil.ignore_patterns("_build", "reference"))
    for name in ("machines", "spec", "src"):
        (copy / name).symlink_to(ROOT / name)
    build(copy / "docs", copy / "html")
    return copy / "html"


@pytest.fixture(scope="module")
def browsers():
    """Each is started when a test first asks for it."""
    from playwright.sync_api import sync_playwright

    @cache
    def launched(name):
        if name == "chromium":
            return playwright.chromium.launch(executable_path=require("chromium"), args=QUIET)
        return playwright.firefox.launch(channel="moz-firefox", executable_path=require("firefox-esr"))

    with sync_playwright() as playwright:
        yield launched


@pytest.fixture(params=DEVICES)
def page(request, browsers):
    """An error in a script, or a request to the network, fails the test."""
    browser, options = DEVICES[request.param]
    page, problems = browsers(browser).new_page(offline=True, **options), []
    page.on("console", lambda message: problems.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: problems.append(error))
    page.on("request", lambda r: None if r.url.startswith(("file:", "data:")) else problems.append(r.url))
    yield page
    page.close()
    assert problems == []
