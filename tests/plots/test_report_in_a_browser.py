"""The report as Chromium lays it out. It is skipped where there is no Chromium."""

import shutil

import numpy as np
import pandas as pd
import pytest

from aa_cvx.plots import fit_report
from tests.planted import fitted, planted

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]

CELLS_CUT_OFF = """[...document.querySelectorAll('td, dd')].filter(cell => {
    const frame = cell.closest('.scroll, body').getBoundingClientRect();
    return cell.getBoundingClientRect().right > frame.right + 1;
}).length"""
# Each picture that is shown goes into the page as markup, so that its texts can be measured.
LABELS_CLIPPED = """[...document.images].flatMap(image => {
    const holder = document.body.appendChild(document.createElement('div'));
    const bytes = Uint8Array.from(atob(image.currentSrc.split(',')[1]), c => c.charCodeAt(0));
    holder.innerHTML = new TextDecoder().decode(bytes);
    const frame = holder.querySelector('svg').getBoundingClientRect();
    return [...holder.querySelectorAll('text')].filter(text => {
        const box = text.getBoundingClientRect();
        return box.left < frame.left || box.right > frame.right
            || box.top < frame.top || box.bottom > frame.bottom;
    }).map(text => text.textContent);
})"""


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_nothing_is_cut_off_on_a_phone_or_a_desktop():
    X = planted(8, 9)[0] * 10.0 ** np.arange(9)
    X = pd.DataFrame(X, columns=[f"a_long_name_without_any_spaces_in_it_{j}" for j in range(9)])
    model = fitted(X, 8, standardize=True)
    labels = [f"The group with the long name, number {a}" for a in model.labels_]
    html = fit_report(model, X, labels=labels, names=[f"The archetype {a}" for a in range(8)])
    with playwright.sync_playwright() as driver:
        try:
            browser = driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        except playwright.Error as error:  # Some systems have only a stub by that name.
            pytest.skip(f"Chromium does not start: {error}")
        for width in 360, 1280:
            page = browser.new_page(viewport={"width": width, "height": 800})
            page.set_content(html)
            assert page.evaluate("document.documentElement.scrollWidth") == width
            assert page.evaluate(CELLS_CUT_OFF) == 0
            assert page.evaluate(LABELS_CLIPPED) == []
        browser.close()
