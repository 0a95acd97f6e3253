"""Each result's one description: the right figures in text, in a notebook and on a page."""

import pickle
import re
from dataclasses import replace
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from sklearn.exceptions import NotFittedError

from aa_cvx import ArchetypalAnalysis, SimplexQP, bootstrap, select_k, solve, verify
from aa_cvx._util.description import (
    Bullets,
    Details,
    Grid,
    Heading,
    Terms,
    Verdict,
    as_notebook_html,
    as_text,
    in_full,
)
from aa_cvx._util.text import UNPRINTABLE
from aa_cvx.analysis import compare_on_problems, enrichment, significance
from aa_cvx.plots import fit_report
from aa_cvx.plots.html import page
from tests.planted import fitted, planted

MARKUP = "<b>$x$</b> & co"
TAGS = {"div", "ul", "li", "table", "thead", "tbody", "tr", "th", "td"}
QP = SimplexQP([[0, 0], [4, 0], [0, 4]], [4, 2])
X = pd.DataFrame(planted(3, 3, n=90)[0], columns=[MARKUP, "b", "c"])


@pytest.fixture(scope="module")
def model():
    return fitted(X, 3, tol=1e-7, cross_check=True)


def read(result):
    """Return the first line, each table as rows of cells, and all the text."""
    root = ElementTree.fromstring(result if isinstance(result, str) else result._repr_html_())
    assert {e.tag for e in root.iter()} <= TAGS
    tables = [[[c.text or "" for c in row] for row in t.iter("tr")] for t in root.iter("table")]
    return root[0].text, tables, " ".join(root.itertext())


def numbers_in(cell):
    return [float(word.strip("[,]")) for word in cell.split()]


def every_block(text):
    grid = Grid([text], [[text]], text, text)
    return [Heading(text), text, Bullets([text]), Terms([(text, text)], text), grid]


@given(st.text(st.characters(exclude_characters="\ufffe\uffff")))
def test_any_text_stays_text(text):
    blocks = [*every_block(text), Verdict(text, True)]
    html = as_notebook_html(blocks)
    html.encode()
    verdict, (_, table), _ = read(html)
    if text.isprintable():
        assert (verdict, table) == (f"✓ {text}", [[text], [text]])
    assert not UNPRINTABLE.search(as_text(blocks).replace("\n", ""))


def test_the_three_renderers_show_every_part_of_every_block():
    blocks = [*every_block("<i>"), Details(["<u>"]), Verdict("<i>", None)]
    assert (as_text(blocks).count("<i>"), as_text(blocks).count("<u>")) == (11, 0)
    for html in as_notebook_html(blocks), page("", [Heading(""), *in_full(blocks)]):
        shown = re.sub("<[^>]*>", "", html)
        assert (shown.count("&lt;i&gt;"), shown.count("&lt;u&gt;")) == (11, 1)


def test_the_layout_of_text():
    blocks = [
        "one two three",
        Bullets(["reason"]),
        Heading("Heading"),
        Grid(["name", "n", "ok"], [["a", 1200, True], ["bb", None, False]], "caption"),
        Terms([("A1", "high low"), ("A10", "mid")]),
        "",
        Verdict("a verdict is never wrapped", True),
    ]
    assert as_text(blocks, width=10).split("\n") == [
        *("one two", "three", "- reason", ""),
        *("Heading", "name      n  ok", "a     1,200  yes", "bb        –  no", "caption", ""),
        *("A1   high", "     low", "A10  mid", ""),
        "a verdict is never wrapped",
    ]


def test_whatever_is_printed_is_also_in_the_notebook_and_the_report(model):
    results = {
        "selection": select_k(X, [2, 3], n_folds=2, n_init=1, random_state=0),
        "bootstrap": bootstrap(model, X, 3, random_state=0),
        "significance": significance(X, model, 3, random_state=0),
        "enrichment": enrichment(X, model, {"share": model.coefficients_[:, 1]}),
    }
    report = " ".join(unescape(re.sub("<[^>]*>", " ", fit_report(model, X, **results))).split())
    for result in *results.values(), model.certificate_, model.cross_check_:
        notebook = " ".join(read(result)[2].split())
        for line in str(result).splitlines():
            assert " ".join(line.split()) in notebook
            assert " ".join(line.split()) in report
    assert "\n" not in f"{model.certificate_}{QP.certify([1, 0, 0])}"


def test_a_long_table_is_cut_but_keeps_the_rows_that_stand_out():
    _, (table,), text = read(as_notebook_html([Grid(["n"], [[n] for n in range(100)], bold=[70])]))
    assert [row[0] for row in table[-2:]] == ["29", "70"]
    assert "leaves out 69 of its 100 rows" in text


@pytest.mark.parametrize(
    ("weights", "verdict", "within"),
    [
        ([0, 0.75, 0.25], "✓ Certified", ["yes", "yes"]),
        ([0, 0.7, 0.3], "✗ Not certified: the objective may be up to 0.96 above", ["yes", "no"]),
        ([-0.5, 1, 0.5], "✗ Not certified: a weight is negative", ["no", "yes"]),
        ([np.nan, 1, 0], "✗ Not certified: some weights are not finite", ["no", "no"]),
    ],
)
def test_the_certificate_of_a_qp(weights, verdict, within):
    first, (table,), _ = read(QP.certify(weights))
    assert first.startswith(verdict)
    assert [row[-1] for row in table[1:]] == within
    assert read(QP.kkt(weights))[0][0] == verdict[0]


def test_a_kkt_table_has_the_multipliers_and_the_active_constraints():
    first, (table,), _ = read(QP.kkt([0, 0.7, 0.3]))
    assert first.startswith("✗ The KKT conditions fail")
    assert table[1:] == [
        ["0", "0", "0", "9.6", "yes", "0"],
        ["1", "0.7", "-9.6", "0", "no", "0"],
        ["2", "0.3", "-6.4", "3.2", "no", "0.96"],
    ]


def test_a_large_kkt_table_shows_a_part_and_the_solvers_multipliers():
    qp = SimplexQP(X[:40], X[40:])
    solution = solve(qp, "clarabel")
    _, tables, text = read(qp.kkt(solution.weights, duals=solution.duals))
    assert [len(table) for table in tables] == [13] * 3
    assert "solver_multiplier" in tables[0][0]
    assert "to_frame() has the whole table" in text


def test_a_solution_goes_by_its_certificate_and_not_by_its_status():
    solution = replace(solve(QP, lambda qp: [[1, 0, 0]]), status="optimal", message=MARKUP)
    first, (_, run), text = read(solution)
    assert first.startswith("✗ Not certified")
    assert run[1][1:3] == ["optimal", "20"]
    assert MARKUP in text


def test_the_certificate_of_a_fit_points_at_the_step_that_fails(model):
    certificate = pickle.loads(pickle.dumps(model.certificate_))
    assert read(certificate)[0] == f"✓ {certificate}"
    first, (table,), _ = read(
        replace(certificate, a_gaps=np.array([0, certificate.objective / 4, 0]))
    )
    assert first.startswith("✗ Not certified")
    assert [row for row in table if "no" in row] == [["A-step for A2", "25%", "no"]]


def test_a_verdict_gives_its_reasons(model):
    assert read(verify(X, model))[0].startswith("✓ Certified")
    Z = model.archetypes_
    first, (_, table), text = read(verify(X, [Z[0], Z[1], Z[1], Z[2] + 5]))
    assert first.startswith("✗ Not certified")
    assert "Archetype A4: outside the data's hull" in text
    assert [row[1] for row in table[1:]] == ["yes", "yes", "yes", "no"]
    assert table[3][4] == "repeated"


def test_a_cross_check_marks_disagreements_and_unchecked_steps(model):
    assert read(model.cross_check_)[0].startswith("✓ The reference solver agrees")
    first, (table,), _ = read(replace(model.cross_check_, a_steps=np.array([0, 0.5, np.nan])))
    assert first.startswith("✗ The reference solver does better")
    assert [(row[1], row[3]) for row in table[2:]] == [
        ("0", "yes"),
        ("0.5", "no"),
        ("–", "not checked"),
    ]


def test_a_comparison_opens_with_its_recommendation():
    def broken(qp):
        raise RuntimeError(MARKUP)

    options = {"accuracies": [1e-6], "repeats": 1, "isolate": False}
    both = compare_on_problems(
        {"p": QP}, {"bad": broken, MARKUP: "active-set"}, warm=True, **options
    )
    first, (ranking, _, warm), text = read(both)
    assert first.startswith(f"✓ Use {MARKUP} here")
    assert [row[:2] for row in ranking[1:]] == [[MARKUP, "1/1"], ["bad", "0/1"]]
    assert len(warm) == 3
    assert f"bad, on p: RuntimeError: {MARKUP}" in text
    assert read(compare_on_problems({"p": QP}, [broken], **options))[0].startswith("✗ No backend")


def test_a_selection_opens_with_its_reason():
    selection = select_k(X, [2, 3, 4], n_folds=2, n_init=1, random_state=0)
    first, (table,), _ = read(selection)
    assert first == f"✓ {selection.reason}"
    assert table[2][:2] == ["3", f"{selection.explained_variance_ratio[1]:.2%}"]
    assert read(replace(selection, is_clear=False))[0] == selection.reason


def test_a_bootstrap_has_an_interval_for_each_column_and_archetype(model):
    result = bootstrap(model, X, 5, random_state=0)
    first, (table,), _ = read(result)
    assert f"A3 {result.stability[2]:.2f}" in first
    assert [row[0] for row in table[1:]] == list(X)
    estimate, lower, upper = result.to_frame().loc["A3", "b"][:3]
    assert numbers_in(table[2][3]) == pytest.approx([estimate, lower, upper], rel=1e-3)
    far = replace(result, archetypes=result.archetypes + 2000, replicates=result.replicates + 2000)
    _, low, high = numbers_in(read(far)[1][0][2][3])
    assert high - low == pytest.approx(upper - lower, rel=0.5)
    first, _, text = read(replace(result, failures={2: MARKUP}))
    assert first.startswith("✗")
    assert f"replicate 2: {MARKUP}" in text


def test_significance_says_whether_the_fit_beats_the_shuffled_tables(model):
    result = significance(X, model, 19, random_state=0)
    first, (table,), _ = read(result)
    assert first.startswith("✓ The t-ratio is significantly higher")
    assert [(name, text.split("; ")[1]) for name, text in table] == [
        ("t-ratio", "p = 0.05."),
        ("Explained variance", "p = 0.05."),
    ]
    assert "is not significantly higher" in read(replace(result, t_ratio=0.0))[0]
    assert "explained variance" in read(replace(result, t_ratio=None))[0]


def test_enrichment_lists_its_findings_or_says_that_there_are_none(model):
    feature = {MARKUP: model.coefficients_[:, 1]}
    first, (table,), _ = read(enrichment(X, model, feature, fitted=False))
    assert first.startswith("✓ Some feature is higher near 1 of the 3 archetypes")
    assert table[1][:2] == ["A2", MARKUP]
    first, tables, text = read(enrichment(X, model, {"id": list(map(str, range(len(X))))}))
    assert (first[:10], tables) == ("No feature", [])
    assert "most labels are unique: id" in text


def test_labelled_archetypes(model):
    frame = model.to_frame()
    assert (list(frame.index), list(frame)) == (["A1", "A2", "A3"], list(X))
    assert np.array_equal(frame, model.archetypes_)
    assert not np.shares_memory(frame.to_numpy(), model.archetypes_)
    assert list(fitted(X.to_numpy(), 2).to_frame()) == ["x0", "x1", "x2"]
    with pytest.raises(NotFittedError):
        ArchetypalAnalysis().to_frame()
