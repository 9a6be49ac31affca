"""The pages in a real browser. Run by `.ci/browser`."""

import json
import random
import shutil
import subprocess
import urllib.request
from urllib.parse import quote

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

MARKUP = "<script>alert(1)<b>"
QUOTED = '"it\'s" & <img src=x>'
FOREIGN = "скважина 油井 بئر"
KEY = f"WOPR:</svg>{MARKUP}</script>"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The address of a service that has run the demo, and the demo's saved report."""
    report = tmp_path_factory.mktemp("demo") / "report.html"
    command = [
        "target/debug/assimilo",
        "demo",
        "--side",
        "12",
        "--members",
        "20",
        "--keep",
    ]
    with subprocess.Popen([*command, "--report", report], stdout=subprocess.PIPE, text=True) as run:
        try:
            line = next(line for line in run.stdout if line.startswith("browse "))
            yield line.split()[1].split("/sessions/")[0], report
        finally:
            run.terminate()


@pytest.fixture(scope="module")
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    # The sandbox does not start as root, and the browser needs nothing but the service.
    for flag in ["headless", "no-sandbox", "disable-dev-shm-usage", "no-proxy-server"]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


@pytest.fixture
def browser(chromium):
    resize(chromium, 1280)
    yield chromium
    assert chromium.get_log("browser") == []


def resize(browser, width):
    metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def call(url, body=None):
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"content-type": "application/json"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return json.load(reply)


@pytest.fixture(scope="module")
def layered(demo):
    """The report of a study on three layers, in which every name is awkward."""
    service, draw = demo[0], random.Random(1).gauss
    groups = [
        {"name": QUOTED, "grid": {"shape": [4, 3, 3]}},
        {"name": MARKUP, "size": 2},
    ]
    call(f"{service}/v1/sessions", {"name": MARKUP, "groups": groups})
    session = f"{service}/v1/sessions/{quote(MARKUP)}"
    data = {
        "keys": [f"{KEY}@1", f"{KEY}@2", f"{FOREIGN}@1", f"{QUOTED}@1"],
        "values": [1, 0, -1, 1000],
        "std": [1, 1, 1, 1],
        "locations": [[0, 0], [0, 0], [2, 1], [3, 2]],
    }
    call(f"{session}/observations/{quote(FOREIGN)}", data)
    members = [[draw(0, 1) for _ in range(10)] for _ in range(36)]
    prior = f"{session}/ensembles/{quote(QUOTED)}"
    call(f"{prior}/parameters/{quote(QUOTED)}", members)
    call(f"{prior}/parameters/{quote(MARKUP)}", members[:2])
    call(f"{prior}/responses/{quote(FOREIGN)}", members[:4])
    request = {"prior": QUOTED, "observations": [FOREIGN], "posterior": FOREIGN}
    analysis = call(f"{session}/analyses", {**request, "method": {"name": "enkf"}})["id"]
    assert call(f"{session}/analyses/{analysis}?wait=60")["status"] == "succeeded"
    return f"{session}/analyses/{analysis}/report"


def select(browser, selector):
    return browser.find_elements(By.CSS_SELECTOR, selector)


def text(browser):
    return browser.find_element(By.TAG_NAME, "body").text


def test_every_link_leads_to_a_page(browser, demo, layered):
    found = [f"{demo[0]}/"]
    for url in found:
        if url.endswith("/diagnostics"):
            assert call(url)["observations"]
            continue
        browser.get(url)
        assert select(browser, "h1"), url
        for link in browser.execute_script("return [...document.links].map(a => a.href)"):
            page, _, anchor = link.partition("#")
            assert not anchor or select(browser, f"#{anchor}")
            if page not in found:
                found.append(page)
    assert layered in found
    assert sum(url.endswith("/report") for url in found) > 4


def test_the_layer_changes_by_mouse_and_by_keyboard(browser, layered):
    def shown():
        script = """return [...document.querySelectorAll('image.layer')]
            .filter(image => image.getBoundingClientRect().width > 0)
            .map(image => image.getAttribute('class'))"""
        return browser.execute_script(script)

    browser.get(layered)
    assert shown() == ["layer l0"] * 4
    select(browser, "fieldset label")[2].click()
    assert shown() == ["layer l2"] * 4

    browser.get(layered)
    # The links come first, then the table of groups, then the layers.
    tabs = Keys.TAB * (len(select(browser, "nav a")) + 2)
    webdriver.ActionChains(browser).send_keys(tabs).perform()
    assert browser.switch_to.active_element == select(browser, "input:checked")[0]
    browser.switch_to.active_element.send_keys(Keys.ARROW_RIGHT)
    assert shown() == ["layer l1"] * 4


def test_names_show_as_text(browser, demo, layered):
    browser.get(f"{demo[0]}/")
    assert QUOTED in text(browser)
    for link, names in [
        (MARKUP, [MARKUP, QUOTED, FOREIGN]),
        (FOREIGN, [KEY, QUOTED, FOREIGN]),
    ]:
        assert not select(browser, "script, img, b")
        browser.find_element(By.LINK_TEXT, link).click()
        assert all(name in text(browser) for name in names)
    assert browser.current_url == layered
    assert not select(browser, "script, img, b")
    assert select(browser, "text.name")[0].text.startswith("</svg><scr")


def test_the_saved_report_stands_alone_and_fits_a_phone(browser, demo):
    resize(browser, 360)
    browser.get(demo[1].as_uri())
    assert select(browser, "#verdict") and len(select(browser, "figure")) > 6
    assert "posterior members" in text(browser)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
