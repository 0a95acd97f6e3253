import itertools
import sys

import numpy as np
import pytest
from sklearn.datasets import load_wine

from aa_cvx import ArchetypalAnalysis, InputError, SimplexQP, iter_steps, solve
from aa_cvx.analysis import (
    compare_backends,
    compare_on_problems,
    compare_on_suite,
    hard_problems,
)
from aa_cvx.backends import Answer, Backend, CvxpyBackend, GradientFlow
from aa_cvx.compare.contenders import labelled
from aa_cvx.compare.recording import record
from aa_cvx.search import step_by_step
from tests.faulty_backends import FAULTY, exact_weights
from tests.problems import standardized

X = standardized(load_wine().data)[::3, :5]
QUICK = {"isolate": False, "verbose": False, "repeats": 1}
# The nearest point is (1, 0), at squared distance 1.
SEGMENT = {"segment": SimplexQP([[0, 0], [4, 0]], [1, 1])}


class Claims(Backend):
    def __init__(self, *answers, **details):
        self.answers, self.details = itertools.cycle(answers), details

    def solve(self, qp, *, accuracy, time_limit=None, start=None):
        return Answer(np.array([next(self.answers)]), "optimal", **self.details)


def only_row(backend, **options):
    (row,) = compare_on_problems(SEGMENT, [backend], accuracies=1e-6, **QUICK | options).rows
    return row


@pytest.fixture(scope="module")
def comparison():
    backends = ["clarabel", "active-set", GradientFlow(max_iter=50)]
    return compare_backends(X, 3, backends, alpha=0.1, accuracies=[1e-6, 1e-3], **QUICK)


def test_there_is_a_row_for_each_backend_problem_and_accuracy(comparison):
    frame = comparison.to_frame()
    assert len(frame) == len(frame.groupby(["backend", "problem", "accuracy"])) == 3 * 9 * 2
    assert frame.certified.dtype == bool
    assert comparison.best in ("clarabel", "active-set")
    assert comparison.ranking[-1].backend == "gradient-flow"
    assert {"clarabel", "numba", "cvxpy", "processor"} <= set(comparison.environment)
    assert sorted({row.n_targets for row in comparison.scaling}) == [1, 6, 20, 60]


def test_certified_answers_agree_with_the_reference(comparison):
    rows = comparison.to_frame().query("backend == 'clarabel'")
    assert rows.certified.all()
    assert (rows.objective_difference.abs() <= rows.n_targets * rows.gap + 1e-9).all()
    assert (rows.point_difference**2 <= rows.gap + 1e-9).all()  # f is strongly convex in Pᵀw.
    assert (rows[["solver_time", "overhead_time", "iterations"]] > 0).all(axis=None)


def test_whole_fits_share_their_start(comparison):
    clarabel, exact, flow = comparison.fits
    assert (clarabel.certified, exact.certified, flow.certified) == (True, True, False)
    assert clarabel.objective == pytest.approx(exact.objective, rel=1e-5)
    recording = record(X, 3, 0.1, np.random.default_rng(0))
    own = ArchetypalAnalysis(3, alpha=0.1, backend="clarabel", init=recording.start)
    own.set_params(backend_only=True).fit(X)
    distances = np.linalg.norm(own.archetypes_[:, None] - recording.archetypes, axis=2)
    assert clarabel.archetype_distance == pytest.approx(distances.min(axis=1).max())
    assert {share for f in (clarabel, exact) for share in (f.b_step_share, f.a_step_share)} == {1}


def right(qp):
    unit = qp.normalized()
    return exact_weights(unit.points, unit.targets)


@pytest.fixture(scope="module")
def planted():
    options = {"accuracies": [1e-3, 1e-6], "fits": True, "scaling": False, **QUICK}
    return compare_backends(X, 3, FAULTY | {"right": right}, **options)


@pytest.mark.parametrize("name", FAULTY)
def test_a_planted_bug_is_named(planted, name):
    standings = {s.backend: s for s in planted.ranking_at(1e-6)}
    assert standings[name].false_claims > 0 == standings["right"].failures
    assert planted.best == planted.best_at(1e-6) == "right"
    (line,) = (line for line in str(planted).splitlines() if line.startswith(f"- {name} was far"))
    assert ("breaks a constraint" in line) == (name == "dropped_constraint")
    assert "It is the same at each accuracy" in line
    assert "- right" not in str(planted)
    raw = planted.to_frame("raw_fits").set_index("backend")
    assert (raw.certified[name], raw.certified["right"]) == (False, True)
    assert raw.missed[name] > 0 == raw.missed["right"]
    assert (raw.projection[name] > 0.1) == (name == "dropped_constraint")


def test_a_fit_that_polishing_rescued_says_so(planted):
    fits = planted.to_frame("fits").set_index("backend")
    assert fits.certified["stray_ridge"]
    assert fits.polished["stray_ridge"] > fits.answers["stray_ridge"] / 2
    assert fits.polished["right"] == 0
    assert not planted.to_frame("raw_fits").polished.any()


def test_a_raw_fit_counts_the_answers_that_the_backend_gave():
    rows = []

    def counting(qp):
        rows.append(len(qp.targets))
        return right(qp)

    (fit,) = compare_backends(X, 3, counting, scaling=False, **QUICK).raw_fits
    start = record(X, 3, 0.0, np.random.default_rng(0)).start
    rows.clear()
    own = ArchetypalAnalysis(3, backend=counting, raw=True, init=start, random_state=0).fit(X)
    assert (fit.answers, fit.objective) == (sum(rows), own.objective_)


def test_a_raw_fit_that_crawls_is_cut_short_unless_it_was_asked_for():
    options = {"accuracies": 1e-6, "scaling": False, "reference": "active-set", **QUICK}
    problem = np.random.default_rng(0).normal(size=(200, 60)), 14, "active-set"
    (short,) = compare_backends(*problem, **options).raw_fits
    (whole,) = compare_backends(*problem, fits=True, **options).raw_fits
    assert short.iterations == 50 < whole.iterations
    assert whole.certified


def test_a_backend_that_is_mostly_wrong_fits_only_on_request():
    def uniform(qp):
        return np.full(qp.shape, 1 / qp.shape[1])

    fits = [compare_backends(X, 3, uniform, fits=f, **QUICK).fits for f in ("auto", True, False)]
    assert [[fit.status for fit in found] for found in fits] == [["skipped"], ["not certified"], []]
    assert fits[1][0].archetype_distance > 0.1


def test_the_problems_are_steps_of_the_real_fit():
    recording = record(X, 3, 0.1, np.random.default_rng(4))
    seed = np.random.default_rng(4)
    steps = list(iter_steps(X, 3, alpha=0.1, backend="active-set", random_state=seed))
    found = {problem.name: problem.qp for problem in recording.problems}
    b_steps = [step for step in steps if step.kind == "B"]
    np.testing.assert_array_equal(found["early B-step"].points, b_steps[0].qp.points)
    np.testing.assert_array_equal(found["late B-step"].points, b_steps[-1].qp.points)
    np.testing.assert_array_equal(found["late working-set A-step"].points, steps[-1].qp.points)
    np.testing.assert_array_equal(found["late whole A-step"].targets, steps[-1].qp.targets)
    np.testing.assert_array_equal(found["late whole A-step"].points, X)


def test_every_backend_sees_identical_problems():
    seen = {"a": [], "b": []}

    def spy(name):
        return lambda qp: seen[name].append((qp.points.tobytes(), qp.targets.tobytes()))

    compare_backends(X, 2, {name: spy(name) for name in seen}, fits=False, **QUICK)
    assert seen["a"] == seen["b"]
    assert len(set(seen["a"])) >= 9


def test_a_wrong_answer_is_measured_exactly():
    row = only_row(Claims([0.5, 0.5]))
    assert (row.certified, row.false_claim) == (False, True)
    assert [row.gap, row.objective_difference, row.point_difference] == pytest.approx([4, 1, 1])


def test_a_nearly_right_answer_gets_no_polish():
    assert only_row(Claims([0.75, 0.25])).certified
    assert not only_row(Claims([0.7501, 0.2499])).certified


def test_the_worst_repeat_counts():
    row = only_row(Claims([0.75, 0.25], [0.75, 0.25], [0.5, 0.5]), repeats=3)
    assert (row.certified, row.repeats) == (False, 3)


def test_a_backend_cannot_report_its_own_time():
    row = only_row(Claims([0.75, 0.25], solver_time=-1.0, iterations="many"))
    assert (row.solver_time, row.iterations) == (row.time, None)


def test_an_answer_after_the_time_limit_is_a_failure():
    row = only_row(Claims([0.75, 0.25]), time_limit=1e-9)
    assert (row.status, row.certified, row.gap) == ("timeout", False, 0)


def test_a_row_has_the_solvers_words_and_the_summary_shows_them():
    found = compare_on_problems(SEGMENT, CvxpyBackend("osqp", max_iter=2), **QUICK)
    assert "osqp (max_iter=2), on segment: It said: maximum iterations reached" in str(found)


def test_forms_are_compared_as_options_are():
    backends = [CvxpyBackend("osqp", form=form) for form in ("auto", "least-squares")]
    found = compare_on_problems(SEGMENT, [*backends, "active-set"], accuracies=1e-6, **QUICK)
    assert [(row.backend, row.form, row.certified) for row in found.rows] == [
        ("osqp", "gram", True),
        ("osqp (form=least-squares)", "least-squares", True),
        ("active-set", "", True),
    ]
    assert found.cvxpy_backends == ("osqp", "osqp (form=least-squares)")


def test_a_backend_that_uses_working_sets_is_labelled():
    points = np.random.default_rng(0).normal(size=(600, 2))
    problems = SEGMENT | {"tall": SimplexQP(points, [5, 5])}
    found = compare_on_problems(problems, ["active-set", "clarabel"], accuracies=1e-6, **QUICK)
    assert [row.used_working_sets for row in found.rows] == [False, False, True, False]
    assert "For 1 of its answers, active-set used working sets" in " ".join(str(found).split())


def test_warm_runs_start_near_the_answer_and_stay_out_of_the_ranking():
    starts = []

    def spy(qp, start):
        starts.append(start)
        return [0.75, 0.25]

    found = compare_on_problems(SEGMENT, spy, accuracies=1e-6, warm=True, **QUICK)
    *cold, warm = starts
    assert all(start is None for start in cold)
    assert 0 < abs(warm[0, 0] - 0.75) < 0.02
    assert (len(found.warm), found.ranking[0].total) == (1, 1)


def test_a_recorded_problem_starts_from_the_answer_of_the_iteration_before():
    recording = record(X, 3, 0.1, np.random.default_rng(4))
    seed = np.random.default_rng(4)
    steps = list(iter_steps(X, 3, alpha=0.1, backend="active-set", random_state=seed))
    starts = {problem.name: problem.warm_start() for problem in recording.problems}
    b_steps, a_steps = ([step for step in steps if step.index == j] for j in (None, 2))
    np.testing.assert_allclose(starts["late B-step"], b_steps[-2].weights, atol=1e-5)
    np.testing.assert_allclose(
        starts["late whole A-step"] @ X, a_steps[-2].archetypes[2:], atol=1e-4
    )


def test_a_wrong_reference_is_not_used():
    row = only_row("active-set", reference=lambda qp: [0.0, 1.0])
    assert row.certified
    assert np.isnan([row.objective_difference, row.point_difference]).all()


def test_sampling_and_standardising_are_told():
    table = np.column_stack([1e6 * X, np.full(len(X), 0.1)])
    found = compare_backends(table, 2, "active-set", max_rows=20, standardize=True, **QUICK)
    assert "a random 20 of 60 rows of 6 standardised columns" in found.description
    assert found.rows[0].n_targets == 20
    assert found.fits[0].objective < 10


@pytest.mark.filterwarnings("ignore:n_archetypes is")
@pytest.mark.parametrize(("table", "k"), [(X, 1), (X[:3], 3), (np.ones((6, 2)), 2), (X[:, :1], 2)])
def test_degenerate_tables(table, k):
    found = compare_backends(table, k, ["active-set"], **QUICK)
    assert all(row.certified for row in (*found.rows, *found.scaling, *found.fits))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_goes_to_standard_error_if_that_is_a_terminal(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    only_row("active-set", verbose=True)
    out, err = capsys.readouterr()
    assert (out, "Comparing" in err, bool(err)) == ("", is_terminal, is_terminal)


def test_labels_tell_backends_apart():
    backends = ["OSQP", "osqp", CvxpyBackend("osqp", max_iter=9), lambda qp: 0, lambda qp: 1]
    assert list(labelled(backends)) == ["osqp", "osqp (max_iter=9)", "<lambda>", "<lambda> 2"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"backends": []}, "at least one"),
        ({"backends": ["osqpp"]}, "Did you mean 'osqp'"),
        ({"accuracies": []}, "below 1"),
        ({"accuracies": [6]}, "below 1"),
        ({"accuracies": [0]}, "positive"),
        ({"repeats": 0}, "repeats"),
        ({"warm": "yes"}, "warm"),
        ({"time_limit": -1}, "time_limit"),
        ({"n_archetypes": 61}, "Ask for fewer"),
        ({"max_rows": 2}, "raise max_rows"),
        ({"X": [[1, np.nan]]}, "NaN"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        compare_backends(**{"X": X, "n_archetypes": 3, **arguments})


@pytest.mark.parametrize("problems", [{}, list(SEGMENT.values()), {"a": X}])
def test_bad_problems_are_refused(problems):
    with pytest.raises(ValueError, match="must be a dict"):
        compare_on_problems(problems)


def test_the_suite_is_seeded_and_is_what_it_says():
    suite = hard_problems()
    for name, qp in suite.items():
        assert np.array_equal(qp.targets, hard_problems(0)[name].targets)
        assert not np.array_equal(qp.targets, hard_problems(1)[name].targets)
    assert np.linalg.matrix_rank(suite["singular"].points) == 2
    assert np.linalg.cond(suite["ill-conditioned"].points) > 1e4
    assert len(np.unique(suite["duplicate points"].points, axis=0)) == 6
    assert solve(suite["targets inside"], "active-set").objective < 1e-15
    assert (solve(suite["targets far outside"], "active-set").weights.max(axis=1) == 1).all()
    assert np.count_nonzero(solve(suite["large support"], "active-set").weights) > 60


def test_the_suite_can_be_solved():
    found = compare_on_suite("active-set", reference="active-set", scaling=False, **QUICK)
    assert (found.ranking[0].certified, found.ranking[0].total) == (36, 36)


def test_steps_without_a_qp_are_refused_by_name(monkeypatch):
    ruled = ArchetypalAnalysis(2, archetype_rules=lambda Z: [Z[0, 0] <= Z[1, 0]], random_state=0)
    steps = itertools.islice(ruled.iter_steps(X), 4)
    monkeypatch.setattr(step_by_step, "iter_steps", lambda *_, **__: steps)
    with pytest.raises(InputError, match="compare_on_problems"):
        compare_backends(X, 2, ["active-set"], isolate=False)
