import shutil
from dataclasses import replace

import numpy as np
import pytest

import gridsleuth

QUIET = (
    "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
)


@pytest.fixture(scope="session")
def markup():
    return "</script><script>window.ran=1</script><a href='/x'><b>A&B</b></a>"


@pytest.fixture(scope="session")
def demo(markup):
    """The demo's network, with markup for the name of bus 2, its recording and its findings."""
    network, recording = gridsleuth.demo_data()
    names = np.array([markup if number == 2 else "" for number in network.buses.number])
    network = replace(network, buses=replace(network.buses, name=names))
    return network, recording, gridsleuth.scan(network, recording)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET.split())
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """A tab that notes each request in `asked`, and each error or breach of policy in `faults`."""
    page = browser.new_page(viewport={"width": 1200, "height": 900})
    page.set_default_timeout(90_000)
    page.asked, page.faults = [], []
    page.on("request", lambda request: page.asked.append(request.url))
    page.on("pageerror", lambda error: page.faults.append(str(error)))
    page.on("console", lambda message: message.type == "error" and page.faults.append(message.text))
    yield page
    page.close()
