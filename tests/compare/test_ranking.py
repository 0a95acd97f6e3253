import json
import math
import re
from dataclasses import replace

import pandas as pd
import pytest
from hypothesis import given, strategies as st

from aa_cvx.compare.ranking import performance_ratios
from aa_cvx.compare.rows import FitRow
from aa_cvx.compare.summary import ranking_table, warm_table
from tests.comparisons import comparison_of, no_answer, row, three_backends


def test_the_ranking_goes_by_failures_first():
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


def missed(backend, problem, time, gap, **more):
    return row(backend, problem, time, False, gap=gap, relative_gap=gap, **more)


@pytest.mark.parametrize(
    ("more", "near", "false"),
    [
        ({"gap": 1.3e-6}, True, False),
        ({"gap": 9.9e-6}, True, False),
        ({"gap": 1.1e-5}, False, True),
        ({"gap": 1e-9, "infeasibility": 2e-6}, True, False),
        ({"gap": 1e-9, "infeasibility": 0.5}, False, True),
        ({"gap": math.inf, "infeasibility": math.inf}, False, True),
        ({"gap": 1.3e-6, "status": "timeout"}, False, False),
    ],
)
def test_a_near_miss_is_close_and_in_time_and_no_false_claim(more, near, false):
    answer = missed("a", "p", 1.0, **more)
    assert (answer.near_miss, answer.false_claim, answer.failed) == (near, false, not near)


def test_near_misses_rank_between_certified_answers_and_garbage():
    rows = [no_answer("silent", "p"), row("silent", "q", 0.001)]
    rows += [missed("garbage", "p", 0.001, 0.5), row("garbage", "q", 0.001)]
    rows += [missed("rough", "p", 0.002, 1e-4), row("rough", "q", 0.002)]
    rows += [missed("near", "p", 0.01, 1.3e-6), missed("near", "q", 0.04, 1.01e-6)]
    rows += [row("exact", "p", 1), row("exact", "q", 1)]
    found = comparison_of(rows)
    assert [s.backend for s in found.ranking] == ["exact", "near", "rough", "garbage", "silent"]
    near = found.ranking[1]
    assert (near.near_misses, near.false_claims, near.worst_gap) == (2, 0, 1.3e-6)
    assert [near.shortest_time, near.time, near.longest_time] == pytest.approx([0.01, 0.02, 0.04])
    lines = [" ".join(line.split()) for line in str(found).splitlines()]
    assert "near 0/2 1.30e-06 20.0 10.0 to 40.0 20.0 2 near misses" in lines
    assert "garbage 1/2 5.00e-01 70.7 1.00 70.7 1 false claim" in lines
    named = [line.split()[1] for line in lines if "was far off" in line]
    assert named == ["garbage", "rough"]


def quick_but_for_a_hair(**more):
    """`quick` wins at 1e-3 and 1e-6, and misses 1e-9 narrowly."""
    rows = [row("steady", "p", 0.003, accuracy=a, relative_gap=0.0) for a in (1e-3, 1e-6, 1e-9)]
    rows += [row("quick", "p", 0.001, accuracy=a) for a in (1e-3, 1e-6)]
    return replace(
        comparison_of([*rows, missed("quick", "p", 0.001, 1.3e-9, accuracy=1e-9)]), **more
    )


def test_each_accuracy_has_its_own_ranking_and_recommendation():
    found = quick_but_for_a_hair(cvxpy_backends=("quick", "steady"))
    assert [found.best_at(a) for a in (1e-3, 1e-6, 1e-9)] == ["quick", "quick", "steady"]
    assert found.recommendation == (
        "Use quick here at accuracies 1e-3 and 1e-6: 2 of its 2 answers were certified, and it was "
        "3.0 times as fast as its closest rival, steady at 1e-3. "
        "Use steady here at accuracy 1e-9: 1 of its 1 "
        "answers were certified, more than any other. Over all the accuracies together, the best "
        "is steady. Most rules need a CVXPY solver, and the best is quick at accuracies 1e-3 and "
        "1e-6, "
        "and steady at accuracy 1e-9."
    )
    table = found.to_frame("ranking_by_accuracy")
    assert table.accuracy.tolist() == [1e-3, 1e-3, 1e-6, 1e-6, 1e-9, 1e-9]
    assert table.backend.tolist() == ["quick", "steady", "quick", "steady", "steady", "quick"]
    printed = re.findall(r"^(quick|steady) ", str(found), re.MULTILINE)
    assert printed == table.backend.tolist()
    assert (found.best, found.ranking[0].total) == ("steady", 3)


def test_the_lead_is_over_the_closest_rival_at_any_accuracy():
    found = quick_but_for_a_hair()
    rows = [row("best", "p", 0.0005, accuracy=a, relative_gap=0.0) for a in (1e-3, 1e-6, 1e-9)]
    advice = replace(found, rows=(*found.rows, *rows)).recommendation
    assert advice.endswith("2.0 times as fast as its closest rival, quick at 1e-3.")


def test_an_accuracy_that_was_not_asked_for_is_refused():
    assert quick_but_for_a_hair().best_at(0.1**3) == "quick"
    with pytest.raises(ValueError, match="Choose from 1e-3, 1e-6, 1e-9"):
        quick_but_for_a_hair().ranking_at(1e-4)


def test_the_recommendation_says_where_nothing_is_good_enough():
    rows = [row("a", "p", 1, accuracy=1e-3), row("a", "p", 1, False)]
    assert comparison_of(rows).recommendation.endswith(
        "No backend can be recommended at accuracy 1e-6: none gave a certified answer."
    )


def test_the_recommendation_admits_a_raw_fit_that_failed():
    fits = (FitRow("steady", "certified", True),)
    found = quick_but_for_a_hair(fits=fits, raw_fits=(FitRow("steady", "not certified"),))
    assert "But steady finished a certified fit only with our help." in found.recommendation
    assert "our help" not in replace(found, raw_fits=fits).recommendation
    cut_short = replace(found, raw_fits=(FitRow("steady", "unfinished"),))
    assert "our help" not in cut_short.recommendation
    assert "lets it go on" in " ".join(str(cut_short).split())


@given(st.lists(st.tuples(seconds, seconds, st.sampled_from([0, 2e-6, 1])), min_size=1, max_size=6))
def test_the_order_by_solver_time_is_that_of_the_tables_column(records):
    rows = [
        row(f"b{i}", "p", time, gap == 0, relative_gap=gap, solver_time=inside)
        for i, (time, inside, gap) in enumerate(records)
    ]
    table = ranking_table(comparison_of(rows).ranking, None)
    column = {line[0]: float(line[5].replace(",", "")) for line in table.rows}
    order = re.findall(r"b\d", table.caption) or list(column)
    assert [column[name] for name in order] == sorted(column.values())


def test_a_share_is_never_rounded_up_to_all():
    fit = FitRow("a", "certified", True, answers=100_000, polished=1, missed=0)
    assert "99.9%" in str(three_backends(fits=[fit]))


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
        (
            ("hasty", "broken"),
            "hasty",
            "and the best is hasty at accuracy 1e-6 (1 of 2 certified).",
        ),
        (("hasty", "slow"), "slow", "and the best is slow at accuracy 1e-6."),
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
