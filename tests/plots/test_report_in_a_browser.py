"""The reports in Chromium. They are skipped without it, unless AA_CVX_REQUIRE_CHROMIUM is set."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

from aa_cvx.plots import comparison_report, fit_report
from tests.comparisons import comparison_of, no_answer, row
from tests.planted import fitted, planted

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
MARKUP = "</script><!--<b>b</b><a href=x>a</a>"
FORMULA = "$$x$$ $x$ %{x} @x"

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
    const clipped = [...holder.querySelectorAll('text')].filter(text => {
        const box = text.getBoundingClientRect();
        return box.left < frame.left || box.right > frame.right
            || box.top < frame.top || box.bottom > frame.bottom;
    }).map(text => text.textContent);
    holder.remove();
    return clipped;
})"""


# The left edges of the cells in each row of the enrichment.
EDGES = """[...document.querySelector('td[data-name=effect]').closest('tbody').rows].map(
    row => [...row.cells].map(cell => cell.getBoundingClientRect().left).join())"""
PLOTS = "Object.values(Bokeh.index).filter(view => view.frame && view.el.checkVisibility())"
# Scroll to the first plot that is shown, and give the place in the window of a point in it.
PLACE = f"""([x, y]) => {{
    const {{el, frame}} = {PLOTS}[0];
    el.scrollIntoView();
    const corner = el.getBoundingClientRect();
    return [corner.left + frame.x_scale.compute(x), corner.top + frame.y_scale.compute(y)];
}}"""


@pytest.fixture(scope="module")
def browser():
    give_up = pytest.fail if os.environ.get("AA_CVX_REQUIRE_CHROMIUM") else pytest.skip
    if CHROMIUM is None:
        give_up("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        try:
            launched = driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        except playwright.Error as error:  # Some systems have only a stub by that name.
            give_up(f"Chromium does not start: {error}")
        yield launched
        launched.close()


@pytest.fixture
def show(browser):
    """Give the function that opens a report, which must fetch nothing and have no errors."""
    page, faults = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith("data:") or faults.append(request))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))

    def opened(html):
        page.set_content(html)
        expect(page.locator("[data-script]:not(.ready)")).to_have_count(0, timeout=30_000)
        return page

    yield opened
    assert page.locator("b, a:not([href^='#'])").count() == 0
    page.close()
    assert faults == []


def tooltip_at(page, point):
    page.mouse.move(*page.evaluate(PLACE, list(point)))
    return page.locator(".tooltip:visible div").all_text_contents()


def drawn(page, name):
    """Return the data that the first plot draws under this name."""
    source = f"{PLOTS}[0].model.renderers.find(r => r.name === '{name}').data_source"
    return pd.DataFrame(page.evaluate(f"{source}.data"))


def test_rows_can_be_pointed_at_found_and_coloured(show):
    corners = [[0, 0], [10, 0], [0, 10]]
    inside = {"Zoë 12": [2, 3], "Zoë 1": [5, 1], MARKUP: [1, 6], "far": [7, 7], "near": [-1, 5]}
    X = pd.DataFrame([*corners, *inside.values()], [*"pqr", *inside], [FORMULA, MARKUP])
    model = fitted(X[:3], 3)
    names = [["O", FORMULA, "<b>"][round(x / 10 + y / 5)] for x, y in model.archetypes_]
    labels = {"kind": [*"aaaabbbb"], MARKUP: [FORMULA, MARKUP] * 4}
    html = fit_report(model, X, labels=labels, names=names, title=MARKUP)
    page = show(html)
    words, plot = (page.locator(part).first.bounding_box() for part in ("dl", ".plot"))
    assert words["x"] + words["width"] < plot["x"]
    assert plot["y"] + plot["height"] < 800

    name, mix, _, *own = tooltip_at(page, [2, 3])
    assert (name, mix) == ("Zoë 12", f"O 50%, <b> 30%, {FORMULA} 20%")
    assert own == ["kind: a", f"{MARKUP}: {MARKUP}"]
    assert tooltip_at(page, [1, 6])[0] == MARKUP
    assert tooltip_at(page, [9, 9]) == []

    search, found = page.get_by_role("searchbox"), page.locator(".found button")
    search.fill("ZOE 1")
    expect(found).to_have_text(["Zoë 1", "Zoë 12"])
    found.last.click()
    expect(page.locator(".chosen")).to_contain_text("O 50%")
    assert drawn(page, "found")[["x", "y"]].to_numpy().tolist() == [[5, 1], [2, 3], [2, 3]]
    search.fill("$x$ %{")
    expect(found).to_have_text(["far", "p", "r", "Zoë 1"])
    search.fill("nobody")
    expect(page.locator(".found")).to_have_text("Found 0 of the 8 rows in the picture.")
    page.get_by_text("Worst-fitted rows").click()
    assert found.all_text_contents()[:2] == ["far", "near"]
    expect(page.locator(".chosen")).to_contain_text("squared error: 8")

    for name, label in labels.items():
        page.get_by_label("Colour by").select_option(label=name)
        expect(page.locator(".legend > span")).to_have_text(sorted(set(label)))
        colors = drawn(page, "rows").set_index(["x", "y"])["color"][[*map(tuple, X.to_numpy())]]
        assert colors.tolist() == ["#0072b2" if a == min(label) else "#e69f00" for a in label]

    before = page.evaluate(PLACE, [2, 3])
    page.mouse.move(*page.evaluate(PLACE, [0, 0]))
    page.mouse.down()
    page.mouse.move(*page.evaluate(PLACE, [4, 4]), steps=3)
    page.mouse.up()
    expect(page.get_by_text("Zoom out", exact=True)).to_be_visible()
    assert page.evaluate(PLACE, [2, 3]) != pytest.approx(before, abs=10)
    assert tooltip_at(page, [2, 3])[0] == "Zoë 12"
    page.get_by_text("Zoom out", exact=True).click()
    page.wait_for_function(f"() => Math.abs(({PLACE})([2, 3])[0] - {before[0]}) < 10")

    page.get_by_label("Show").select_option("the mixes")
    expect(page.locator(".tooltip")).to_have_count(1)
    page.wait_for_function(f"() => {PLOTS}[0]?.is_idle")
    angles = np.pi / 2 - 2 * np.pi * np.arange(3) / 3
    mix = model.transform(X.loc[["Zoë 1"]])[0]
    assert tooltip_at(page, [mix @ np.cos(angles), mix @ np.sin(angles)])[0] == "Zoë 1"


def test_a_legend_switches_backends_and_a_menu_picks_the_accuracy(show):
    rows = [row("steady", "p", 0.004, accuracy=a) for a in (1e-3, 1e-6)]
    rows += [row(MARKUP, "p", 0.001, accuracy=1e-3), row(MARKUP, "p", 0.001, False)]
    page = show(comparison_report(comparison_of([*rows, no_answer(FORMULA, "p")])))
    first_in_ranking = page.locator("td:visible").first
    expect(first_in_ranking).to_have_text("steady")
    assert tooltip_at(page, [1, 1])[0] == "steady"

    page.get_by_label("Accuracy").select_option("1e-3")
    expect(first_in_ranking).to_have_text(MARKUP)
    page.wait_for_function(f"() => {PLOTS}[0].frame.bbox.width > 500")
    assert tooltip_at(page, [4, 1])[::2] == ["steady", "certified within τ: 100%"]

    shown = f"{PLOTS}.map(v => v.model.renderers.some(r => r.visible && r.name === 'steady'))"
    for is_on in False, True:
        page.get_by_role("checkbox", name="steady").last.set_checked(is_on)
        assert page.evaluate(shown) == [is_on] * 3
        assert bool(tooltip_at(page, [4, 1])) == is_on
        expect(page.get_by_role("checkbox", name="steady").first).to_be_checked(checked=is_on)


def test_nothing_is_cut_off_on_a_phone_or_a_desktop_or_without_scripts(show):
    X = planted(8, 9)[0] * 10.0 ** np.arange(9)
    X = pd.DataFrame(X, columns=[f"a_long_name_without_any_spaces_in_it_{j}" for j in range(9)])
    model = fitted(X, 8, standardize=True)
    labels = [f"The group with the long name, number {a}{'!' * a}" for a in model.labels_]
    html = fit_report(model, X, labels=labels, names=[f"The archetype {a}" for a in range(8)])
    page = show(html)
    expect(page.locator("figcaption:visible").first).to_contain_text("can land on one spot")
    for width in 360, 1280:
        page.set_viewport_size({"width": width, "height": 800})
        page.wait_for_function(f"() => document.documentElement.scrollWidth === {width}")
        assert page.evaluate(CELLS_CUT_OFF) == 0
        assert page.evaluate(LABELS_CLIPPED) == []
        assert len(set(page.evaluate(EDGES))) == 1

    still = page.context.browser.new_page(java_script_enabled=False)
    still.set_content(html)
    expect(still.locator(".beside img")).to_be_visible()
    expect(still.locator("input, select, button")).to_have_count(0)
    still.close()
