"""The HTML report, as a file and in a browser."""

import math
import os
import re
import shutil
from base64 import b64decode
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from PIL import Image

import mrlr_torch
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.reports import sections
from tests.cli.scans import ANGLES, QUICK, SINOGRAM, wait_for, write_rows
from tests.io import files

MARKUP = "<img src=x onerror=document.title=1>$count & <b>"


@pytest.fixture
def browser(tmp_path, monkeypatch):
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("Chromium is not installed")
    monkeypatch.setenv("no_proxy", "localhost,127.0.0.1")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    switches = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        f"user-data-dir={tmp_path / 'profile'}",
    ]
    switches += ["disable-background-networking", "disable-component-update", "disable-sync"]
    for switch in switches + (["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []):
        options.add_argument(f"--{switch}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as window:
        yield window


def pixels(source):
    return np.asarray(Image.open(BytesIO(b64decode(source.partition(",")[2]))))


def test_the_page_in_a_browser(mrlr, browser):
    name = Path(f"{MARKUP}.mat")
    files.write_mat(name, {"CtData": files.heltomo_struct(SINOGRAM, ANGLES, projectName=f"</td>{MARKUP}")})
    assert mrlr("reconstruct", name, "-o x.npy --report", QUICK).code == 0
    browser.get(Path("x.html").resolve().as_uri())

    def find(selector):
        return browser.find_elements("css selector", selector)

    assert browser.title == find("h1")[0].text == name.name
    assert f"</td>{MARKUP}" in find("#scan")[0].text
    assert not find("b")
    assert len(find("#convergence polyline")) == 3
    assert all(picture.get_property("naturalWidth") == 24 for picture in find("img"))

    find("#time")[0].send_keys("\ue014\ue014")  # the right arrow, twice
    assert find("#shown")[0].text == "frame 3 of 4"
    for section in ("#frames", "#residual"):
        assert [picture.is_displayed() for picture in find(f"{section} img")] == [False, False, True, False]
    assert find("#space-time img")[0].is_displayed()
    image = np.load("x.npy")
    expected = 255 * (image[2] / np.percentile(image, 99.9)).clip(0, 1)
    assert_allclose(pixels(find("#frames img")[2].get_attribute("src")), expected, atol=0.51)

    drag = """for (const [kind, share] of [["pointerdown", 0], ["pointerup", 1]]) {
        const { x, y, width, height } = view.getBoundingClientRect();
        const place = { clientX: x + share * width, clientY: y + share * height };
        view.dispatchEvent(new PointerEvent(kind, place));
    }"""
    browser.execute_script(drag)
    browser.execute_async_script("plotBox().then(arguments[0])")
    means, told = image.mean((1, 2)), find("#region-shown")[0].text.replace(",", "").split()
    assert_allclose([float(told[5]), float(told[7])], [means.min(), means.max()], rtol=0.02)
    assert browser.get_log("browser") == []


def test_the_large_view_in_a_browser(browser, tmp_path):
    g = mrlr_torch.ParallelBeam(
        angles_rad=np.zeros((3, 1)), bins=40, rows=9, image_shape=(9, 30, 40), pixel_size=0.5
    )
    scan, image = mrlr_torch.Scan(torch.ones(g.sinogram_shape), g, unit="mm"), torch.rand(g.sequence_shape)
    image[:, :, :, -1] = 1
    mrlr_torch.report(tmp_path / "x.html", scan, Outcome(image, mrlr_torch.Method()))
    browser.set_window_size(1400, 1100)
    browser.get((tmp_path / "x.html").as_uri())
    view, slider = (browser.find_element("id", name) for name in ("view", "slice"))

    def grey(row, column, state, longest=40):
        wait_for(lambda: (view.get_attribute("data-drawn") or "").startswith(state), 20)
        x, y = 58 + (column + 0.5) * 820 / longest, 10 + (row + 0.5) * 820 / longest
        return browser.execute_script(f"return view.getContext('2d').getImageData({x}, {y}, 1, 1).data[0]")

    assert grey(2, 7, "1,0,4") == pytest.approx(255 * image[0, 4, 2, 7], abs=1)
    assert view.size["width"] > 800 and view.get_attribute("data-scale-bar") == "2 mm"
    browser.find_element("id", "time").send_keys("\ue014")
    slider.send_keys("\ue014\ue014")
    assert grey(2, 7, "2,0,6") == pytest.approx(255 * image[1, 6, 2, 7], abs=1)
    browser.execute_script("white.value = 127.5; white.dispatchEvent(new Event('input'))")
    assert grey(2, 7, "2,0,6,0,127.5") == pytest.approx(min(510 * image[1, 6, 2, 7], 255), abs=2)
    assert browser.find_element("id", "white-shown").text == "0.5"
    browser.find_element("id", "plane").send_keys("y")
    assert grey(3, 7, "2,1") == pytest.approx(min(510 * image[1, 3, 15, 7], 255), abs=2)
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


@pytest.mark.parametrize(
    "shape", [(100, 2048, 2048, 2048), (5000, 300, 300), (1, 4000, 4000), (16, 2560, 64, 64)]
)
def test_a_page_holds_a_bounded_number_of_pixels(shape):
    shown = sections.Selection.of(shape)
    slices = min(shown.slices, math.prod(shape[1:-2]))
    area = math.prod(min(n, shown.longest) for n in shape[-2:])
    assert sections.PIXELS / 20 < len(shown.frames) * slices * area <= sections.PIXELS


@pytest.mark.parametrize(
    ("arguments", "captions"),
    [
        ("rows.h5 --rows : --method fbp", [f"Middle slice across {axis}" for axis in "zyx"]),
        ("mri.npz --weight 0.01 --iterations 5", ["Magnitude", "Phase", "Reference"]),
    ],
)
def test_volumes_and_complex_images(arguments, captions, mrlr, mri):
    write_rows(Path("rows.h5"))
    assert mrlr("reconstruct", arguments, "-o x.npy --report page.html").code == 0
    page = Path("page.html").read_text(encoding="utf-8")
    assert re.findall("<figcaption>([^<]*)", page)[:3] == captions
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))


def test_the_displacement_is_mapped(mrlr):
    scan, motion = mrlr_torch.load("scan.npz").windows(12), torch.zeros(4, 2, 24, 24)
    motion[1, 0], motion[1, 1] = -2, 1
    mrlr_torch.report("x.html", scan, Outcome(torch.ones(4, 24, 24), mrlr_torch.Method(), motion=motion))
    page = Path("x.html").read_text(encoding="utf-8")
    for direction, grey in (("down", 0), ("to the right", 191)):
        maps = re.findall(f'alt="Displacement {direction}, in pixels" src="([^"]*)', page)
        assert [pixels(source)[5, 5] for source in maps] == [128, grey, 128, 128]
