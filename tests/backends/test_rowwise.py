import cvxpy as cp
import numpy as np
import pytest

from aa_cvx import ArchetypalAnalysis, InputError, SolverWarning, available_backends, solve
from aa_cvx.backends import Answer, CvxpyBackend, ProjectedGradient, get_backend
from aa_cvx.backends.assistance import assisted, call_for_each_row
from aa_cvx.qp.certificate import infeasibility
from aa_cvx.qp.rowwise import RowwiseQP
from tests.problems import planted

M, Q = 12, 5
EVEN = np.full((M, Q), 1 / Q)


def newton_models():
    """Rows with 0 to 5 curved columns. The flat ones still slope, as a count of zero does."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(Q, 5))
    points -= points.mean(axis=0)
    curvatures = rng.lognormal(size=(M, 5)) * (np.arange(5) < np.arange(M)[:, None] % 6)
    grams = np.einsum("id,md,jd->mij", points, curvatures, points)
    return RowwiseQP.about(EVEN, grams, 0.1 * rng.normal(size=(M, 5)) @ points.T)[0]


QP = newton_models()


@pytest.fixture(scope="module")
def optimal_values():
    w = cp.Variable((M, Q), nonneg=True)
    costs = [
        cp.quad_form(w[i], QP.gram[i], assume_PSD=True) - 2 * QP.linear[i] @ w[i] for i in range(M)
    ]
    problem = cp.Problem(cp.Minimize(sum(costs)), [cp.sum(w, axis=1) == 1])
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return np.array([cost.value for cost in costs])


def iterative(qp, accuracy, start):
    return solve(qp, "projected-gradient", accuracy=accuracy, start=start, raw=True).weights


BACKENDS = [
    *(name for name in available_backends() if name not in ("gradient-flow", "active-set")),
    CvxpyBackend("osqp", form="least-squares"),
    CvxpyBackend("clarabel", form="least-squares"),
    CvxpyBackend("clarabel", ignore_dpp=True),
    iterative,
]


@pytest.mark.parametrize("backend", BACKENDS, ids=lambda b: getattr(b, "__name__", str(b)))
def test_raw_answers_are_those_of_cvxpy_without_the_compiled_solver(
    backend, optimal_values, forbid_the_compiled_solver
):
    forbid_the_compiled_solver()
    accuracy = 1e-6
    weights = call_for_each_row(get_backend(backend), QP, accuracy, EVEN).weights
    np.testing.assert_allclose(QP.values(weights), optimal_values, rtol=0, atol=accuracy)
    assert infeasibility(weights) < accuracy


@pytest.mark.parametrize(
    "backend", [*BACKENDS, "active-set"], ids=lambda b: getattr(b, "__name__", str(b))
)
def test_finished_answers_are_exact(backend, optimal_values):
    weights = EVEN.copy()
    work = assisted(get_backend(backend), backend_only=True).improve(QP, weights, 1e-11)
    assert (work.solved, work.failed) == (M, 0)
    np.testing.assert_allclose(QP.values(weights), optimal_values, rtol=0, atol=1e-9)


def test_rows_keep_their_order_across_batches(optimal_values):
    rows = np.arange(130) % M  # HiGHS takes 60 of these at a time.
    many = QP.subset(rows)
    weights = call_for_each_row(CvxpyBackend("highs"), many, 1e-8, EVEN[rows]).weights
    np.testing.assert_allclose(many.values(weights), optimal_values[rows], rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", [CvxpyBackend, ProjectedGradient])
def test_a_subclass_with_its_own_solve_is_asked_for_every_row(kind):
    shapes = []

    class Counting(kind):
        def solve(self, qp, **settings):
            shapes.append(qp.shape)
            return super().solve(qp, **settings)

    call_for_each_row(Counting(), QP, 1e-3, EVEN)
    assert shapes == [(1, Q)] * M


def test_the_form_that_was_asked_for_is_the_one_that_runs(monkeypatch):
    monkeypatch.setattr("aa_cvx.qp.forms.block_diagonal", None)  # Every Gram form needs it.
    backend = CvxpyBackend("clarabel", form="least-squares")
    assert call_for_each_row(backend, QP, 1e-3, EVEN).status == "optimal"


def test_one_rows_failure_is_passed_on_and_leaves_the_others_solved():
    calls = []

    def fails_from_the_last_row_on(qp, accuracy, start):
        calls.append(qp)
        if len(calls) < M:
            return Answer(iterative(qp, accuracy, start), "inaccurate", message="only nearly")
        return Answer(np.full(qp.shape, np.nan), "solver_error", message="licence expired")

    weights = EVEN.copy()
    with pytest.warns(SolverWarning, match=r"solver_error \(licence expired\)"):
        work = assisted(get_backend(fails_from_the_last_row_on), True).improve(QP, weights, 1e-9)
    assert (work.solved, work.failed) == (M - 1, 1)
    np.testing.assert_array_equal(weights[-1], EVEN[-1])
    calls.clear()
    first = call_for_each_row(get_backend(fails_from_the_last_row_on), QP, 1e-3, EVEN)
    assert first.account == "solver_error (licence expired)"


@pytest.mark.parametrize("form", ["auto", "least-squares"])
def test_a_solvers_own_words_come_through(form):
    impatient = CvxpyBackend("osqp", form=form, max_iter=1)
    assert "maximum iterations" in call_for_each_row(impatient, QP, 1e-9, EVEN).message
    with pytest.raises(InputError, match="max_itr"):
        call_for_each_row(CvxpyBackend("osqp", form=form, max_itr=1), QP, 1e-9, EVEN)


@pytest.mark.parametrize("backend", ["osqp", "projected-gradient", iterative])
def test_a_fit_to_sparse_counts_needs_no_other_solver(backend, forbid_the_compiled_solver):
    counts = np.random.default_rng(0).poisson(np.exp(2 * planted(15, 4, 3)[0]) / 3)
    options = {"loss": "poisson", "n_init": 1, "random_state": 0}
    expected = ArchetypalAnalysis(3, backend="active-set", **options).fit(counts)
    forbid_the_compiled_solver()
    model = ArchetypalAnalysis(3, backend=backend, backend_only=True, **options).fit(counts)
    assert model.converged_
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-6)
    assert model.b_step_work_.backend_share == model.a_step_work_.backend_share == 1
