import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from aa_cvx import SimplexQP, available_backends, register_backend, solve
from aa_cvx.backends import Answer, Backend, CvxpyBackend, get_backend, registry
from tests import oracles
from tests.problems import fast, planted

QP = SimplexQP([[0, 0], [1, 0], [0, 1]], [1, 1])
X, _ = planted(40, 4, 3)


@pytest.fixture(autouse=True)
def _own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


class RightOnlyWhenPressed(Backend):
    def __init__(self):
        self.accuracies = []

    def solve(self, qp, *, accuracy, time_limit=None, start=None):
        self.accuracies.append(accuracy)
        if accuracy > 1e-5:
            return Answer(np.full(qp.shape, np.nan), "optimal")
        return Answer(solve(qp, "active-set").weights)


def test_names_ignore_case():
    assert solve(QP, "Clarabel").backend == "clarabel"
    assert {"osqp", "clarabel", "scs", "highs", "active-set"} <= set(available_backends())


def test_a_registered_function_fits():
    register_backend("Mine", lambda qp: solve(qp, "active-set").weights)
    assert "mine" in available_backends()
    model = fast(3, backend="MINE").fit(X)
    assert model.b_step_work_.solved > 0
    assert model.objective_ == pytest.approx(fast(3).fit(X).objective_, rel=1e-6)


def test_a_registered_object_takes_the_name_and_keeps_its_solver():
    register_backend("patient", CvxpyBackend("osqp", max_iter=50_000))
    solution = solve(QP, "patient")
    assert (solution.backend, solution.certificate.ok) == ("patient", True)


def test_misspelt_and_missing_backends_get_the_list_and_the_remedy(monkeypatch):
    with pytest.raises(ValueError, match=r"(?s)Did you mean 'osqp'.*clarabel.*\[solvers\]"):
        get_backend("ospq")
    monkeypatch.setattr(registry, "_cvxpy_solvers", lambda: ("osqp",))
    with pytest.raises(ValueError, match="pip install proxsuite"):
        get_backend("proxqp")


@pytest.mark.parametrize(("name", "backend"), [("osqp", abs), ("", abs), ("mine", 3)])
def test_bad_registrations_are_refused(name, backend):
    with pytest.raises(ValueError, match="backend"):
        register_backend(name, backend)


def test_an_answer_of_the_wrong_shape_names_the_backend():
    register_backend("short", lambda qp: np.ones(2))
    with pytest.raises(ValueError, match=r"'short' has shape \(2,\)"):
        solve(QP, "short")


def test_failed_rows_are_retried_more_tightly_on_the_same_backend():
    backend = RightOnlyWhenPressed()
    assert fast(3, backend=backend).fit(X).converged_
    assert backend.accuracies[1] < backend.accuracies[0]


@pytest.mark.parametrize("fill", [np.nan, -1.0, None])
def test_nonsense_is_never_rescued_or_certified(fill):
    def nonsense(qp):
        return np.full(qp.shape, 1 / qp.shape[1] if fill is None else fill)

    assert not solve(QP, nonsense).certificate.ok
    with pytest.warns(ConvergenceWarning, match="'nonsense' makes no headway"):
        model = fast(3, backend=nonsense).fit(X)
    assert not model.converged_
    assert model.n_iter_ < 500
    oracles.assert_on_simplex(model.coefficients_)
    with pytest.warns(ConvergenceWarning, match="not certified"):
        model.transform(X)


def test_a_failure_on_the_way_is_told_even_if_the_end_is_certified():
    calls = []

    def slow_starter(qp):
        calls.append(qp)
        return solve(qp, "active-set").weights * (len(calls) > 3)

    with pytest.warns(RuntimeWarning, match="certified all the same"):
        assert fast(3, backend=slow_starter, init="random").fit(X).converged_
