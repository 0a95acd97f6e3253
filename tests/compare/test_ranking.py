import json
import math
from dataclasses import replace

import pandas as pd
import pytest
from hypothesis import given, strategies as st

from aa_cvx.compare.ranking import performance_ratios
from aa_cvx.compare.rows import FitRow
from aa_cvx.compare.summary import warm_table
from tests.comparisons import comparison_of, no_answer, row, three_backends


def test_the_ranking_goes_by_certified_share_first():
    slow, hasty, broken = three_backends().ranking
    assert (slow.backend, slow.certified_share, slow.false_claims) == ("slow", 1, 0)
    assert (hasty.backend, hasty.certified_share, hasty.false_claims) == ("hasty", 0.5, 1)
    assert (broken.no_answer, broken.false_claims) == (2, 0)
    assert [slow.time, hasty.time, broken.time] == pytest.approx([0.008, math.sqrt(0.005), 5])


seconds = st.floats(1e-6, 5.0)


@given(st.lists(st.tuples(seconds, st.booleans()), max_size=5), seconds, seconds)
def test_a_failure_never_scores_better_than_a_success(shared, failed_in, succeeded_in):
    rows = [row("fails", "last", failed_in, False), row("succeeds", "last", succeeded_in)]
    for name in "fails", "succeeds":
        rows += [row(name, str(i), *outcome) for i, outcome in enumerate(shared)]
    first, second = comparison_of(rows).ranking
    assert first.backend == "succeeds"
    assert first.time <= second.time


def test_an_admitted_failure_is_no_false_claim():
    rows = [row("a", s, 1.0, False, status=s) for s in ("user_limit", "optimal_inaccurate")]
    assert comparison_of(rows).ranking[0].false_claims == 0


def test_performance_ratios_ignore_the_time_of_a_failure():
    assert performance_ratios(three_backends().rows) == {
        "broken": [math.inf, math.inf],
        "hasty": [1, math.inf],
        "slow": [4, 1],
    }


@pytest.mark.parametrize(
    ("comparison", "best", "words"),
    [
        (three_backends(), "slow", "2 of its 2 answers were certified, more than any other."),
        (
            comparison_of([row("a", "p", 3), row("b", "p", 1)]),
            "b",
            "3.0 times as fast as the runner-up, a",
        ),
        (comparison_of([row("a", "p", 1), row("b", "p", 1.1)]), "a", "about the same time"),
        (comparison_of([row("a", "p", 1)]), "a", "no rival"),
        (three_backends(fits=[FitRow("slow", "timeout")]), "hasty", "did not finish"),
        (comparison_of([row("a", "p", 1, False)]), None, "No backend can be recommended"),
    ],
)
def test_the_recommendation(comparison, best, words):
    assert comparison.best == best
    assert words in comparison.recommendation
    assert str(comparison).endswith(comparison.recommendation)


def test_solver_time_alone_can_give_another_order():
    found = comparison_of([row("lean", "p", 2.0), row("modelled", "p", 3.0, solver_time=1.0)])
    assert [s.backend for s in found.ranking] == ["lean", "modelled"]
    by_solver = [(s.backend, s.solver_time) for s in found.ranking_by_solver_time]
    assert by_solver == [("modelled", 1), ("lean", 2)]
    assert "the order is: modelled, lean." in " ".join(str(found).split())


@pytest.mark.parametrize(
    ("cvxpy", "best", "ending"),
    [
        ((), None, "more than any other."),
        (("hasty", "broken"), "hasty", "and the best is hasty (1 of 2 certified)."),
        (("hasty", "slow"), "slow", "and the best is slow."),
        (("broken",), None, "and none can be recommended."),
    ],
)
def test_the_recommendation_names_the_best_cvxpy_solver(cvxpy, best, ending):
    found = replace(three_backends(), cvxpy_backends=cvxpy)
    assert (found.best, found.best_cvxpy) == ("slow", best)
    assert found.recommendation.endswith(ending)


def test_warm_runs_stand_beside_cold_ones():
    cold = [row("a", name, 0.004, iterations=100) for name in "pq"]
    warm = [row("a", "p", 0.001, iterations=4), row("a", "q", 0.004, iterations=25)]
    assert warm_table(cold, warm, 5.0).rows[0] == ["a", "2/2", "2/2", "4.00", "2.00", "10%"]


def test_json_is_strict_and_names_the_machine(tmp_path):
    three_backends().to_json(tmp_path / "c.json")
    saved = json.loads((tmp_path / "c.json").read_text(), parse_constant=pytest.fail)
    assert saved["environment"] == {"processor": "abacus", "numpy": "2.0"}
    assert [r["time"] for r in saved["rows"][:3]] == [None, 0.001, 0.004]
    assert saved["ranking"][0]["backend"] == saved["best"] == "slow"


def test_csv_holds_the_rows_and_names_the_machine(tmp_path):
    comparison = three_backends()
    comparison.to_csv(tmp_path / "c.csv")
    saved, frame = pd.read_csv(tmp_path / "c.csv"), comparison.to_frame()
    columns = ["backend", "certified", "gap", "time"]
    pd.testing.assert_frame_equal(saved[columns], frame[columns])
    assert set(saved.processor) == {"abacus"}


def test_an_empty_table_keeps_its_columns_and_a_wrong_name_is_refused():
    assert "archetype_distance" in three_backends().to_frame("fits")
    with pytest.raises(ValueError, match="rows, scaling, fits, ranking"):
        three_backends().to_frame("solves")


def test_names_and_messages_stay_text(tmp_path):
    comparison = comparison_of([row("=1+1\x1b[2J", "p", 1), no_answer("b", "p", "\x1b[31m")])
    assert "\x1b" not in str(comparison)
    comparison.to_csv(tmp_path / "c.csv")
    assert pd.read_csv(tmp_path / "c.csv").backend[0].startswith("'=")
