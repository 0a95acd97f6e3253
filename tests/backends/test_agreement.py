import warnings
from functools import cache

import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from aa_cvx import ArchetypalAnalysis, InputError, SimplexQP, available_backends, load, solve
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx.backends import CvxpyBackend, ProjectedGradient
from tests import oracles
from tests.problems import seeded_problems

PROBLEMS = seeded_problems()


@cache
def reference(name):
    solution = solve(PROBLEMS[name], ProjectedGradient(200_000), accuracy=1e-7, raw=True)
    assert solution.certificate.ok
    return solution


@pytest.mark.parametrize("backend", [b for b in available_backends() if b != "gradient-flow"])
def test_backend_agrees_with_the_reference(backend, capfd):
    uncertified = set()
    for name, qp in PROBLEMS.items():
        solution = solve(qp, backend)
        if not solution.certificate.ok:
            uncertified.add(name)
            continue
        oracles.assert_on_simplex(solution.weights)
        difference = abs(solution.objective - reference(name).objective)
        assert difference <= 1e-6 * qp.scale.sum() + 1e-14 * solution.objective, name
    assert not uncertified
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("shape", "asked", "form"),
    [
        ((1, 5, 3), "auto", "gram"),
        ((1, 120, 4), "auto", "least-squares"),
        ((1, 120, 90), "auto", "gram"),
        ((7, 4, 6), "auto", "gram"),
        ((9, 30, 2), "auto", "least-squares"),
        ((1, 120, 4), "gram", "gram"),
        ((7, 4, 6), "least-squares", "least-squares"),
    ],
)
def test_the_backend_runs_a_public_form_and_finds_the_answer(shape, asked, form, monkeypatch):
    m, q, d = shape
    rng = np.random.default_rng(q)
    qp = SimplexQP(rng.normal(size=(q, d)), 2 * rng.normal(size=(m, d)))
    hand_over, seen = CLARABEL.solve_via_data, []

    def watched(solver, data, *arguments, **options):
        seen.append(data)
        return hand_over(solver, data, *arguments, **options)

    monkeypatch.setattr(CLARABEL, "solve_via_data", watched)
    solution = solve(qp, CvxpyBackend("clarabel", form=asked), accuracy=1e-9, raw=True)
    assert solution.objective == pytest.approx(qp.objective(oracles.nearest_mixes(qp)), rel=1e-7)

    unit = qp.normalized()
    factors = 1 / (1 + np.linalg.norm(unit.targets, axis=1))
    shown, _ = unit.to_cvxpy(form, target_weights=factors)
    (ran,), read = seen, shown.get_problem_data("CLARABEL")[0]
    for part in "P", "c", "A", "b":
        assert abs(ran[part] - read[part]).max() < 1e-12


@pytest.mark.parametrize("solver", ["osqp", "clarabel", "highs"])
@pytest.mark.parametrize("options", [{}, {"ignore_dpp": True}])
def test_far_targets_cost_the_least_squares_form_no_digits(solver, options):
    rng = np.random.default_rng(0)
    qp = SimplexQP(rng.normal(size=(60, 3)), rng.normal(size=(3, 3)) * [[1e2], [1e4], [1e6]])
    backend = CvxpyBackend(solver, form="least-squares", **options)
    found = solve(qp, backend, accuracy=1e-8, raw=True)
    assert found.certificate.ok
    if solver != "highs":  # Its ridge shows in its duals.
        ours, theirs, limit = qp.kkt(found.weights), found.duals, 1e-6 * qp.scale
        assert (abs(theirs.multipliers - ours.multipliers).max(axis=1) < limit).all()
        assert (abs(theirs.sum_multiplier - ours.sum_multiplier) < limit).all()
    if solver == "osqp" and not options:
        assert solve(qp, backend, start=found.weights, raw=True).iterations <= 25


def test_batches_keep_the_rows_in_order():
    rng = np.random.default_rng(0)
    points, expected = rng.normal(size=(4, 5)), rng.dirichlet(np.ones(4), 2500)
    solution = solve(SimplexQP(points, expected @ points), "osqp")
    np.testing.assert_allclose(solution.weights, expected, atol=1e-8)
    assert 0 < solution.timing.solver < solution.timing.total


def test_options_reach_the_solver_and_failure_is_reported():
    solution = solve(PROBLEMS["wine B-step"], CvxpyBackend("OSQP", max_iter=1))
    assert not solution.certificate.ok
    assert solution.status != "optimal"
    with pytest.raises(ValueError, match="no_such_option"):
        solve(PROBLEMS["wine B-step"], CvxpyBackend("clarabel", no_such_option=1))


def test_other_warnings_pass_while_cvxpy_is_in_use():
    with pytest.warns(UserWarning, match="another thread"), exclusive_cvxpy():
        warnings.warn("From another thread.", stacklevel=1)


def test_an_unknown_form_is_refused():
    with pytest.raises(InputError, match="'auto', 'gram' or 'least-squares'"):
        CvxpyBackend("osqp", form="Gramm")


@pytest.mark.parametrize("solver", ["osqp", "highs"])
def test_the_least_squares_form_reaches_a_tight_accuracy_on_uneven_columns(solver):
    """With the options of the Gram form, OSQP stalls on these and HiGHS rejects its own answer."""
    rng, backend = np.random.default_rng(5), CvxpyBackend(solver, form="least-squares")
    for widths in np.ones(17), np.logspace(0, -5, 12):
        points = rng.normal(size=(280, len(widths))) * widths
        qp = SimplexQP(points, 1.5 * rng.normal(size=(2, len(widths))) * widths)
        assert solve(qp, backend, accuracy=1e-9, time_limit=20, raw=True).certificate.ok


def test_a_model_file_keeps_the_form(tmp_path):
    backend = CvxpyBackend("clarabel", form="least-squares")
    X = np.random.default_rng(0).normal(size=(20, 2))
    ArchetypalAnalysis(3, backend=backend, n_init=1, random_state=0).fit(X).save(tmp_path / "m")
    assert load(tmp_path / "m").backend.form == "least-squares"
