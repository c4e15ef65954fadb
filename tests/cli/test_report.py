"""The HTML report, as a file and in a browser."""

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
from tests.cli.scans import ANGLES, QUICK, SINOGRAM, write_rows
from tests.io import files

MARKUP = "<img src=x onerror=document.title=1>$count & <b>"


@pytest.fixture
def browser(tmp_path, monkeypatch):
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium, driver = (
        shutil.which("chromium") or shutil.which("chromium-browser"),
        shutil.which("chromedriver"),
    )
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
    assert browser.get_log("browser") == []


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
