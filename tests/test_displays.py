"""What a notebook shows of each result: the verdict first, the right figures, and text as text."""

import pickle
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from sklearn.exceptions import NotFittedError

from aa_cvx import ArchetypalAnalysis, SimplexQP, bootstrap, select_k, solve, verify
from aa_cvx._util.display import Grid, card
from aa_cvx.analysis import compare_on_problems, enrichment, significance
from tests.planted import fitted, planted

MARKUP = "<b>$x$</b> & co"
QP = SimplexQP([[0, 0], [4, 0], [0, 4]], [4, 2])
X = pd.DataFrame(planted(3, 3, n=90)[0], columns=[MARKUP, "b", "c"])


@pytest.fixture(scope="module")
def model():
    return fitted(X, 3, tol=1e-7, cross_check=True)


def read(result):
    """Return the first line, each table as rows of cells, and all the text."""
    root = ElementTree.fromstring(result if isinstance(result, str) else result._repr_html_())
    assert {e.tag for e in root.iter()} <= {"div", "table", "thead", "tbody", "tr", "th", "td"}
    tables = [[[c.text or "" for c in row] for row in t.iter("tr")] for t in root.iter("table")]
    return root[0].text, tables, " ".join(root.itertext())


def numbers_in(cell):
    return [float(word.strip("()")) for word in cell.split() if word != "to"]


@given(st.text(st.characters(exclude_characters="\ufffe\uffff")))
def test_any_text_stays_text(text):
    html = card(text, True, Grid([[text], [text]], text), text)
    html.encode()
    verdict, (table,), _ = read(html)
    if text.isprintable():
        assert (verdict, table) == (f"✓ {text}", [[text], [text]])


def test_a_long_table_is_cut_but_keeps_the_rows_that_stand_out():
    _, (table,), text = read(card("", None, Grid([["n"], *([n] for n in range(100))], bold=[70])))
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
    first, (table, _), _ = read(QP.kkt([0, 0.7, 0.3]))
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
    assert [len(table) for table in tables[:-1]] == [13] * 3
    assert "the solver's λ" in tables[0][0]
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
    first, (table,), text = read(verify(X, [Z[0], Z[1], Z[1], Z[2] + 5]))
    assert first.startswith("✗ Not certified")
    assert "Archetype A4: outside the data's hull" in text
    assert [row[3] for row in table[2:]] == ["yes", "yes", "yes", "no"]
    assert table[4][4] == "repeated"


def test_a_cross_check_marks_disagreements_and_unchecked_steps(model):
    assert read(model.cross_check_)[0].startswith("✓ The reference solver agrees")
    first, (table,), _ = read(replace(model.cross_check_, a_steps=np.array([0, 0.5, np.nan])))
    assert first.startswith("✗ The reference solver does better")
    assert [(row[1], row[3]) for row in table[2:]] == [
        ("0", "yes"),
        ("0.5", "no"),
        ("not checked", ""),
    ]


def test_a_comparison_opens_with_its_recommendation():
    def broken(qp):
        raise RuntimeError(MARKUP)

    options = {"accuracies": [1e-6], "repeats": 1, "isolate": False}
    both = compare_on_problems(
        {"p": QP}, {"bad": broken, MARKUP: "active-set"}, warm=True, **options
    )
    first, (ranking, warm, failures), _ = read(both)
    assert first.startswith(f"✓ Use {MARKUP} here")
    assert [row[:2] for row in ranking[1:]] == [[MARKUP, "1/1"], ["bad", "0/1"]]
    assert len(warm) == 3
    assert MARKUP in failures[1][0]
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
    assert f"least stable archetype is A{result.stability.argmin() + 1}" in first
    assert [row[0] for row in table[2:]] == list(X)
    estimate, lower, upper = result.to_frame().loc["A3", "b"][:3]
    assert numbers_in(table[3][3]) == pytest.approx([estimate, lower, upper], rel=1e-3)
    far = replace(result, archetypes=result.archetypes + 2000, replicates=result.replicates + 2000)
    _, low, high = numbers_in(read(far)[1][0][3][3])
    assert high - low == pytest.approx(upper - lower, rel=0.5)
    first, _, text = read(replace(result, failures={2: MARKUP}))
    assert first.startswith("✗")
    assert f"replicate 2: {MARKUP}" in text


def test_significance_says_whether_the_fit_beats_the_shuffled_tables(model):
    result = significance(X, model, 19, random_state=0)
    first, (table,), _ = read(result)
    assert first.startswith("✓ The fit's t-ratio is significantly higher")
    assert [(row[0], row[-1]) for row in table[1:]] == [
        ("t-ratio", "0.05"),
        ("Explained variance", "0.05"),
    ]
    assert "is not significantly higher" in read(replace(result, t_ratio=0.0))[0]
    assert "explained variance" in read(replace(result, t_ratio=None))[0]


def test_enrichment_lists_its_findings_or_says_that_there_are_none(model):
    first, (table,), _ = read(enrichment(X, model, {MARKUP: model.coefficients_[:, 1]}))
    assert first.startswith("✓ Some feature is higher near 1 of the 3 archetypes")
    assert table[1][:2] == ["A2", MARKUP]
    first, tables, text = read(enrichment(X, model, {"id": list(map(str, range(len(X))))}))
    assert (first[:10], tables) == ("No feature", [])
    assert "no label occurs twice: id" in text


def test_labelled_archetypes(model):
    frame = model.to_frame()
    assert (list(frame.index), list(frame)) == (["A1", "A2", "A3"], list(X))
    assert np.array_equal(frame, model.archetypes_)
    assert not np.shares_memory(frame.to_numpy(), model.archetypes_)
    assert list(fitted(X.to_numpy(), 2).to_frame()) == ["x0", "x1", "x2"]
    with pytest.raises(NotFittedError):
        ArchetypalAnalysis().to_frame()
