"""The page in headless Chromium, with a picture of every kind."""

import os
import shutil
from dataclasses import replace

import pytest
from helpers import FIXTURES
from playwright.sync_api import sync_playwright

from koopower import load
from koopower.errors import Failures
from koopower.model.koopman import parts_of
from koopower.report.chart import Axis
from koopower.report.figures import made, makers_of_model, makers_of_result, write_figures
from koopower.report.page import NextStep, write_page
from koopower.report.result import read_result

QUIET = "--disable-background-networking --disable-component-update --disable-sync --disable-quic --no-first-run"
NAME = '</script><img src=x onerror="alert(1)"><a href="x">%{x}</a>'
ALL_DRAWN = "[...document.querySelectorAll('.plot')].every(plot => plot.querySelector('.main-svg .xtick'))"
SOURCES = {"spatial_modes": "field_v2", "basins": "sets_v2", "free_energy": "sets_v2", "eigenfunctions": "run_v1"}


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder, failures = tmp_path_factory.mktemp("run"), Failures()
    result = replace(read_result(FIXTURES / "run_v1" / "result.json"), name=NAME, warnings=[NAME])
    makers = {name: makers_of_model(parts_of(load(FIXTURES / run)))[name] for name, run in SOURCES.items()}
    charts = made(makers | makers_of_result(result), failures)
    (panel,) = charts["eigenfunctions"].panels
    charts["eigenfunctions"] = replace(charts["eigenfunctions"], panels=[replace(panel, x=Axis(NAME), title=NAME)])
    write_figures(folder, charts, failures)
    assert not failures.messages and set(SOURCES) <= set(charts)
    return write_page(folder, result, charts, [NextStep("Try:", f"koopower analyze {'long' * 40}.csv")]).as_uri()


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET.split())


def until(page, condition):
    """The page's policy forbids the eval on which Playwright's own waiting relies."""
    for _ in range(600):
        if page.evaluate(condition):
            return
        page.wait_for_timeout(100)
    pytest.fail(f"Never true: {condition}")


def check_hover_and_zoom(page):
    plot, limits = page.locator("#basins .plot"), "plot => plot.layout.xaxis.range"
    plot.scroll_into_view_if_needed()
    point = plot.locator(".point").last.bounding_box()
    page.mouse.move(point["x"] + point["width"] / 2, point["y"] + point["height"] / 2, steps=3)
    until(page, "/: (set [01]|uncertain)/.test(document.querySelector('#basins .hovertext')?.textContent)")
    low, high = plot.evaluate(limits)
    plot.locator("[data-title='Zoom in']").click()
    nearer_low, nearer_high = plot.evaluate(limits)
    assert nearer_high - nearer_low == pytest.approx((high - low) / 2)


def test_on_a_touch_screen_the_buttons_lie_above_each_plot(address, browser):
    page = browser.new_page(viewport={"width": 375, "height": 800}, has_touch=True, is_mobile=True)
    page.goto(address)
    until(page, "document.querySelector('#eigenvalues .modebar') !== null")
    buttons, legend = (page.locator(f"#eigenvalues {part}").bounding_box() for part in (".modebar", ".legend"))
    assert buttons["y"] + buttons["height"] <= legend["y"]


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_works_offline_fits_the_screen_keeps_names_as_text_and_prints(width, address, browser):
    page, complaints, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    assert page.locator("#found figure").get_attribute("id") == "spatial_modes"
    assert not page.locator("#convergence").is_visible()
    page.click("summary")
    until(page, ALL_DRAWN)

    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("#eigenfunctions .xtitle").text_content() == NAME and NAME in page.inner_text("#warnings")
    check_hover_and_zoom(page)
    page.click("summary")
    page.emulate_media(media="print")
    assert page.locator("#convergence img").is_visible() and not page.locator("#basins .plot").is_visible()
    assert complaints == [] and [url for url in requests if not url.startswith(("data:", "blob:"))] == [address]
