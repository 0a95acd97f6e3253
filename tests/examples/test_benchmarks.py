"""The benchmark's limits, scoring and verdicts. No peer is needed, and nothing is timed."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "examples" / "benchmarks"))

import ablation
import costs
import peers
import peers_report
import scale
from contenders import FAST_DEFAULT, FAST_ONE, OSQP_DEFAULT, Answer, Tool
from data_sets import from_table
from limited import run_limited
from peers_targets import contests_of, verdicts
from stored_rows import RESULTS, read_rows, replace_rows

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The benchmark needs Linux.")


def misbehave(how):
    yield
    yield "first"
    if how == "timeout":
        time.sleep(600)
    elif how == "memory":
        np.empty(2**31)
    elif how == "crash":
        os._exit(3)
    raise KeyError("no")


@pytest.mark.parametrize("how", ["timeout", "memory", "crash", "error"])
def test_a_failing_process_is_named_and_its_earlier_values_are_kept(how):
    outcome = run_limited(misbehave, how, seconds=1 if how == "timeout" else 60, gib=8)
    assert (outcome.status, outcome.values) == (how, ["first"])


def good_then_bad(X, k, seed):
    return Answer([np.array([[1.0], [3.0]]), np.full((2, 1), np.nan), np.zeros((1, 2))][seed])


def test_answers_are_scored_by_their_distance_and_nonsense_is_refused():
    X = np.arange(5.0)[:, None]
    limits = {"n_seeds": 3, "repeat_for": 0, "seconds": 60, "gib": 8}
    rows = peers.measure(Tool("t", "numpy", good_then_bad, every_seed=True), X, 2, **limits)
    assert [row["status"] for row in rows] == ["ok", "invalid", "invalid"]
    assert rows[0]["error"] == pytest.approx(2 / 10)
    assert len(peers.measure(Tool("t", "numpy", good_then_bad), X, 2, **limits)) == 1
    (row,) = peers.measure(Tool("t", "not installed here", good_then_bad), X, 2, **limits)
    assert row["status"] == "missing"


def test_a_table_of_your_own_runs_from_the_command_to_the_report(tmp_path, capsys):
    table = tmp_path / "square.csv"
    table.write_text("x,y\n0,0\n0,20\n2,0\n2,20\n")
    assert from_table([str(table), "1", "standardize", "best=0.5"]).load().std(
        axis=0
    ) == pytest.approx(1)
    command = ["--data", "--csv", str(table), "2", "--tools", "active-set", "--seeds", "1"]
    peers.main([*command, "--out", str(tmp_path)])
    rows = read_rows(tmp_path / "peers.csv")
    assert [(row["tool"], row["certified"]) for row in rows] == [
        (FAST_DEFAULT, "True"),
        (FAST_ONE, "True"),
    ]
    assert float(rows[0]["error"]) == pytest.approx(1 / 101)
    peers_report.main([str(tmp_path)])
    assert "| square | 4×2, 2 | 0.009901 |" in capsys.readouterr().out
    assert (tmp_path / "error-against-time.png").read_bytes().startswith(b"\x89PNG")


def row(data, tool, seconds, error, **changes):
    fixed = {"n": 2000, "d": 2, "k": 3, "best_known": 0.1, "time_limit": 60, "memory_limit": 6}
    values = {"data": data, "tool": tool, "seconds": seconds, "error": error, "status": "ok"}
    return {
        key: str(value) for key, value in (fixed | values | {"certified": ""} | changes).items()
    }


RIVALS = [
    row("a", "partipy", 1, 0.106),
    row("a", "spams", 100, 0.104),
    row("a", "py_pcha", 200, 0.1),
    row("b", "partipy", 1, 0.3),
    row("b", "spams", 16, 0.2),
    row("b", "py_pcha", "", "", status="timeout"),
]


def test_the_peer_is_the_fastest_near_the_best_or_else_the_closest():
    a, b = contests_of(RIVALS)
    assert (a.peer.tool, b.peer.tool, b.results["py_pcha"].failure) == (
        "spams",
        "spams",
        "over 60 s",
    )
    (beaten,) = contests_of([*RIVALS[:3], row("a", FAST_ONE, 1, 0.098)])
    assert (beaten.best, beaten.peer.tool) == (0.098, "py_pcha")


def test_verdicts_follow_the_medians():
    ours = [row("a", FAST_ONE, seconds, 0.1) for seconds in (0.5, 1, 50)]
    mean, each, small = verdicts(contests_of([*RIVALS, *ours, row("b", FAST_ONE, 0.25, 0.1)]))[:3]
    assert mean[1:] == ["80× (over 2 of 2 sets)", "met"]
    assert each[1:] == ["64× (b)", "met"]
    assert small[2] == "not measured"
    mean, each = verdicts(contests_of([*RIVALS, *ours, row("b", FAST_ONE, 2, 0.1)]))[:2]
    assert (mean[2], each[1:]) == ("**missed**", ["8× (b)", "**missed**"])


@pytest.mark.parametrize("flaw", [{"certified": False}, {"status": "crash"}])
def test_a_fast_failure_meets_no_target(flaw):
    ours = [row("a", FAST_ONE, 0.01, 0.1), row("a", FAST_ONE, 0.01, 0.1, **flaw)]
    assert verdicts(contests_of([*RIVALS, *ours]))[0][2] == "**missed**"


def test_the_default_is_held_to_active_set_and_to_the_accurate_peers():
    def judged(seconds):
        ours = [row("a", FAST_DEFAULT, 60, 0.1), row("a", OSQP_DEFAULT, seconds, 0.1)]
        return [verdict for *_, verdict in verdicts(contests_of([*RIVALS[:3], *ours]))[10:12]]

    assert judged(170) == ["met", "met"]
    assert judged(190) == ["**missed**", "met"]
    assert judged(210) == ["**missed**", "**missed**"]


def test_the_manual_shows_the_stored_results():
    page = (Path(__file__).parents[2] / "docs" / "speed.md").read_text(encoding="utf-8")
    assert peers_report.summary_table(contests_of(read_rows(RESULTS / "peers.csv"))) in page
    assert costs.summary_table(read_rows(RESULTS / "costs.csv")) in page
    assert scale.summary_table(read_rows(RESULTS / "scale.csv")) in page


def test_every_win_of_a_peer_is_listed():
    contests = contests_of(
        [*RIVALS, row("a", FAST_DEFAULT, 2, 0.1005), row("b", FAST_ONE, 0.5, 0.1)]
    )
    assert peers_report.peer_wins(contests) == [
        ["a", FAST_DEFAULT, "partipy 2× (error +5.5%)", "py_pcha -0.50%"]
    ]
    over_peers, over_best = verdicts(contests)[4:6]
    assert (over_peers[2], over_best[2]) == ("**missed**", "met")


def test_running_again_replaces_only_the_same_rows(tmp_path):
    replace_rows(tmp_path / "rows.csv", RIVALS, ["data", "tool"])
    replace_rows(tmp_path / "rows.csv", [again := row("a", "partipy", 7, 0.1)], ["data", "tool"])
    assert read_rows(tmp_path / "rows.csv") == [*RIVALS[1:], again]


def test_the_iteration_clock_still_hooks_into_the_loop(tmp_path):
    np.save(tmp_path / "X.npy", costs.mixture(600))
    _, (iteration, products) = costs.iteration_and_products(tmp_path / "X.npy")
    assert min(iteration, products) > 0


def test_costs_are_held_to_their_limits():
    def verdict(value, sign):
        names = "measurement", "quantity", "hardware", "software"
        stored = dict.fromkeys(names, "x") | {"value": value, "sign": sign, "limit": "2"}
        return costs.report([stored]).splitlines()[2].split("|")[-2].strip(" *")

    found = [verdict("1", "≤"), verdict("3", "≤"), verdict("1", "≥"), verdict("", "")]
    assert found == ["met", "missed", "missed", "failed"]


def test_the_ablation_switches_each_heuristic_off_and_on_again():
    rows = ablation.table(["wine"], list(ablation.SWITCHES), 1)
    assert [row[0] for row in rows] == list(ablation.SWITCHES)
    X = ablation.SETS["wine"].load()
    on, off, again = (ablation.measure(X, 14, 5, s)[1] for s in ("nothing", "swaps", "nothing"))
    assert on == again < off
