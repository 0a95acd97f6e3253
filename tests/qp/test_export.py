"""Problems are solved outside aa_cvx, and the answers held against SciPy's and the certificate."""

import highspy
import numpy as np
import pytest
import qpsolvers
from hypothesis import given, strategies as st

from aa_cvx import InputError, SimplexQP
from tests import oracles

FORMS = ["least-squares", "gram"]
TIGHT = {"solver": "clarabel", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
pytestmark = pytest.mark.filterwarnings("error::qpsolvers.warnings.SparseConversionWarning")


def problem(m, q, d, seed=0, offset=0.0):
    rng = np.random.default_rng(seed)
    return SimplexQP(rng.normal(size=(q, d)) + offset, 2 * rng.normal(size=(m, d)) + offset)


def weights_in(x, qp):
    return np.reshape(x[: np.prod(qp.shape)], qp.shape)


def read_by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    return highs


@given(*[st.integers(1, 6)] * 3, st.integers(0, 99), st.sampled_from(FORMS))
def test_qpsolvers_solves_the_standard_form(m, q, d, seed, form):
    qp = problem(m, q, d, seed, offset=1e4)
    parts = qp.standard_form(form=form)
    x = qpsolvers.solve_qp(**parts, **TIGHT)
    assert qp.certify(weights_in(x, qp)).ok
    constant = np.square(qp.targets - qp.points.mean(axis=0)).sum() if form == "gram" else 0
    least = qp.objective(oracles.nearest_mixes(qp))
    assert x @ parts["P"] @ x / 2 + parts["q"] @ x + constant == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solver", ["osqp", "scs", "highs"])
def test_other_solvers_take_it_too(form, solver):
    qp = problem(3, 5, 7)
    x = qpsolvers.solve_qp(**qp.standard_form(form), solver=solver)
    np.testing.assert_allclose(weights_in(x, qp), oracles.nearest_mixes(qp), atol=1e-2)


@pytest.mark.parametrize("form", FORMS)
def test_the_dense_form_holds_the_same_numbers(form):
    qp = problem(3, 5, 2)
    dense, sparse = qp.standard_form(form, dense=True), qp.standard_form(form)
    assert {type(part) for part in dense.values()} == {np.ndarray}
    assert all(np.array_equal(dense[name], sparse[name].toarray()) for name in "PA")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 30, 3), (4, 5, 7), (12, 11, 2)])
def test_highs_reads_and_solves_the_mps_file(form, shape, tmp_path):
    qp = problem(*shape, offset=50.0)
    qp.to_mps(tmp_path / "qp.mps", form=form)
    highs = read_by_highs(tmp_path / "qp.mps")
    highs.run()
    assert qp.certify(weights_in(highs.getSolution().col_value, qp)).ok
    least = qp.objective(oracles.nearest_mixes(qp))
    assert highs.getObjectiveValue() == pytest.approx(least, rel=1e-6, abs=1e-6)


def test_the_mps_file_loses_no_digit_and_names_the_weights(tmp_path):
    qp = problem(2, 3, 4)
    qp.to_mps(tmp_path / "qp.mps", "gram")
    model = read_by_highs(tmp_path / "qp.mps").getLp()
    assert list(model.col_cost_) == qp.standard_form("gram")["q"].tolist()
    assert model.col_names_ == ["w0_0", "w0_1", "w0_2", "w1_0", "w1_1", "w1_2"]


def test_an_unknown_form_is_refused_and_writes_nothing(tmp_path):
    with pytest.raises(InputError, match="'least-squares' or 'gram'"):
        problem(1, 2, 2).standard_form("auto")
    with pytest.raises(InputError, match="'least-squares' or 'gram'"):
        problem(1, 2, 2).to_mps(tmp_path / "qp.mps", "dual")
    assert not list(tmp_path.iterdir())
