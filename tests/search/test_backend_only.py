import cvxpy as cp
import numpy as np
import pytest

from aa_cvx import ArchetypalAnalysis, NotCertifiedWarning
from aa_cvx.cli.main import main
from aa_cvx.qp.gram import GramQP
from tests.oracles import assert_consistent, nearest_mixes
from tests.problems import fast, planted

X = planted(40, 3, 3)[0]


def test_every_row_of_every_step_reaches_the_backend(forbid_the_compiled_solver):
    expected, shapes = fast(3, n_init=2).fit(X).objective_, []

    def counting(qp):
        shapes.append(qp.shape)
        return nearest_mixes(qp)

    forbid_the_compiled_solver()
    model = fast(3, n_init=2, backend=counting, backend_only=True).fit(X)
    assert_consistent(model, X)
    assert model.objective_ == pytest.approx(expected, rel=1e-6)
    assert model.search_.solver == "counting"
    assert model.b_step_work_.backend_share == model.a_step_work_.backend_share == 1
    assert {m for m, _ in shapes} == {1, len(X)}
    assert model.b_step_work_.solved >= model.n_iter_ * len(X)
    shapes.clear()
    model.transform(X)
    assert shapes == [(len(X), 3)]


def test_without_the_option_known_supports_do_most_of_the_work():
    assert fast(3, backend=nearest_mixes).fit(X).b_step_work_.backend_share < 0.5


def test_nothing_stands_in_for_a_backend_that_returns_nonsense(monkeypatch):
    monkeypatch.setattr(GramQP, "solve_on_support", None)
    model = fast(3, backend=lambda qp: np.full(qp.shape, 7.0), backend_only=True, max_iter=3)
    with pytest.warns(NotCertifiedWarning):
        model.fit(X)
    assert model.b_step_work_.solved == model.a_step_work_.solved == 0


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "active-set"},
        {"accelerate": False, "tol": 1e-4},
        {"constraints": lambda a, j: [cp.sum(a) <= 1]},
    ],
)
def test_the_shares_are_one_for_other_fits_too(options):
    model = ArchetypalAnalysis(3, n_init=2, backend_only=True, random_state=0, **options).fit(X)
    assert model.converged_
    assert model.b_step_work_.backend_share == model.a_step_work_.backend_share == 1


def test_the_flag(tmp_path, capsys):
    np.save(tmp_path / "X.npy", X)
    assert main(["fit", str(tmp_path / "X.npy"), "-k", "2", "--backend-only", "-q"]) == 0
    assert "The search, by osqp," in capsys.readouterr().out


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (X, {"loss": "huber", "alpha": 0.1, "peel": 0.05}),
        (X, {"fixed_archetypes": X[:1]}),
        (X[:8], {"archetypoids": True}),
        (1.0 * (X > 0), {"loss": "bernoulli"}),
        (np.where(np.eye(*X.shape), np.nan, X), {"missing": "model"}),
    ],
)
def test_no_model_calls_the_compiled_solver(data, options, forbid_the_compiled_solver):
    forbid_the_compiled_solver()
    model = fast(2, backend="osqp", n_init=2, backend_only=True, tol=1e-4, **options).fit(data)
    assert model.converged_
    assert model.b_step_work_.backend_share == model.a_step_work_.backend_share == 1
