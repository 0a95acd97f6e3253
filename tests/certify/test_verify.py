import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning

from aa_cvx import ArchetypalAnalysis, a_step, b_step, solve, verify
from aa_cvx.backends.interface import InPlaceBackend, Work
from tests.problems import standardized

WINE = standardized(load_wine().data)
SQUARE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.5]])


def fitted(X, k, sample_weight=None, **options):
    options = {"backend": "active-set", "n_init": 1, "random_state": 0} | options
    return ArchetypalAnalysis(k, **options).fit(X, sample_weight=sample_weight)


@pytest.fixture(scope="module")
def model():
    return fitted(WINE, 4)


@pytest.mark.parametrize("backend", [None, "active-set", "osqp", "projected-gradient"])
def test_a_fit_passes_on_its_archetypes_alone(model, backend):
    report = verify(WINE, model.archetypes_, backend=backend)
    assert report.ok
    assert report.objective == pytest.approx(model.objective_, rel=1e-9)
    assert report.outside_hull.tolist() == [False] * 4
    assert str(report).startswith("Certified")


def test_a_fit_passes_with_all_its_matrices(model):
    for mixes in model.arch_coefficients_, model.sparse_arch_coefficients_:
        assert verify(WINE, model.archetypes_, model.coefficients_, mixes).ok


def test_the_floor_is_what_pca_leaves(model):
    pca = PCA(3).fit(WINE)
    residual = np.square(WINE - pca.inverse_transform(pca.transform(WINE))).sum() / len(WINE)
    assert verify(WINE, model.archetypes_).lower_bound == pytest.approx(residual)


def test_shrunk_archetypes_fail_their_a_steps(model):
    report = verify(WINE, 0.999 * model.archetypes_)
    assert report.is_feasible
    assert not report.ok
    assert (report.a_gaps > report.threshold).all()
    assert "A-step may gain" in str(report)


@pytest.mark.parametrize("push", [1.0001, 1.2])
def test_an_archetype_outside_the_hull_is_named(model, push):
    Z = model.archetypes_ * [[1], [1], [push], [1]]
    report = verify(WINE, Z)
    assert not report.ok
    assert report.outside_hull.tolist() == [False, False, True, False]
    assert report.worst_archetype == 2
    assert ("nearly feasible" in str(report)) == (push < 1.1)


def test_the_distance_from_the_hull_is_in_the_datas_units():
    report = verify(10 * SQUARE, [[0, 0], [13, 14], [5, -2]])
    np.testing.assert_allclose(report.hull_distances, [0, 5, 2], atol=1e-9)


def test_blurred_coefficients_fail_the_b_step_and_their_rows_are_named(model):
    W, Z = model.coefficients_.copy(), model.archetypes_
    W[[7, 90]] = 0.9 * W[[7, 90]] + 0.025
    report = verify(WINE, Z, W)
    assert not report.ok
    assert set(report.worst_rows[:2]) == {7, 90}
    assert report.b_gap == pytest.approx(np.square(WINE - W @ Z).sum() / 178 - model.objective_)


def test_a_fit_stopped_early_fails():
    with pytest.warns(ConvergenceWarning):
        early = fitted(WINE, 4, max_iter=3, accelerate=False)
    assert not verify(WINE, early.archetypes_).ok


@pytest.mark.parametrize("change", [[1e-4, 0, 0, 0], [-2, 2, 0, 0]])
def test_infeasible_coefficients_fail(model, change):
    W = model.coefficients_.copy()
    W[5] += change
    report = verify(WINE, model.archetypes_, W)
    assert not report.is_feasible
    assert "weights are infeasible" in str(report)


def test_arch_coefficients_must_be_feasible_and_give_the_archetypes():
    corners, mixes = SQUARE[:4], np.eye(4, 5)
    assert verify(SQUARE, corners, None, mixes).ok
    assert not verify(SQUARE, corners, None, mixes[::-1]).ok
    mixes[0] = [0, 0, 0, -1, 2]  # The right point, by extrapolation.
    report = verify(SQUARE, corners, None, mixes)
    assert not report.ok
    assert report.infeasibility == 1
    assert report.mismatches.max() < 1e-12


def test_alpha_weights_and_scaling_are_part_of_the_model():
    X, weights = load_wine().data, np.random.default_rng(0).integers(0, 4, 178)
    options = {"alpha": 0.3, "standardize": True, "sample_weight": weights}
    model = fitted(X, 3, **options)
    report = verify(X, model.archetypes_, model.coefficients_, model.arch_coefficients_, **options)
    assert report.ok
    assert report.objective == pytest.approx(model.objective_)
    for name in options:
        assert not verify(
            X, model.archetypes_, **{n: v for n, v in options.items() if n != name}
        ).ok


def test_a_row_of_weight_zero_is_not_in_the_hull():
    report = verify(SQUARE, SQUARE[:4], None, np.eye(4, 5), sample_weight=[1, 1, 1, 0, 1])
    assert report.outside_hull.tolist() == [False, False, False, True]
    assert report.infeasibility == 1


@pytest.mark.parametrize(("factor", "shift"), [(1, 1e8), (1e-3, 1e8), (1e9, 0), (1e-9, 0)])
def test_units_do_not_matter_nor_does_a_trip_through_csv(factor, shift):
    X = WINE * factor + shift
    model = fitted(X, 4)
    Z = pd.read_csv(io.StringIO(pd.DataFrame(model.archetypes_).to_csv(index=False))).to_numpy()
    report = verify(X, Z, model.coefficients_, model.arch_coefficients_)
    assert report.ok
    assert report.objective == pytest.approx(model.objective_, rel=1e-4, abs=0)
    assert verify(X, Z).ok
    assert not verify(X, shift + 0.99 * (Z - shift)).ok
    assert verify(X, shift + 1.01 * (Z - shift)).outside_hull.all()


def test_a_huge_constant_column_excuses_nothing():
    X = np.column_stack([WINE, np.full(178, 1.7e18)])
    Z = fitted(X, 3).archetypes_
    assert verify(X, Z).ok
    Z[:, :-1] *= 1.0001
    assert not verify(X, Z).ok


@pytest.mark.parametrize("huge", [1e6, 1e8, 1e12, 1e20])
def test_one_huge_value_does_not_excuse_a_poor_fit_of_the_rest(huge):
    X = np.vstack([np.random.default_rng(0).normal(size=(300, 3)), [huge, 0, 0]])
    report = verify(X, X[[0, 1, 2, 300]])
    assert not report.ok
    assert ("in row 300 (counting from 0), lie so far out" in str(report)) == (huge > 1e10)


def test_columns_of_very_different_scales():
    X = load_breast_cancer().data
    assert verify(X, fitted(X, 5).archetypes_).ok


def test_points_inside_a_thin_hull_are_found_to_many_digits():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 8)) * 10.0 ** -np.arange(8)
    inside = rng.dirichlet(np.full(200, 0.02), 6) @ X
    assert not verify(X, inside, tol=1e-8).outside_hull.any()


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_exact_fits_pass_on_the_rounding_floor(noise):
    rng = np.random.default_rng(0)
    X = np.vstack([np.eye(3), rng.dirichlet(np.ones(3), 100)]) @ rng.normal(size=(3, 5))
    X += noise * rng.normal(size=X.shape)
    Z = fitted(X, 3).archetypes_
    assert verify(X, Z).ok
    assert not verify(X, Z + 1e-4 * (X.mean(axis=0) - Z)).ok


@pytest.mark.parametrize("X", [np.full((5, 2), 0.1), [[3.0, 4.0]], [[0.0], [1.0]]])
@pytest.mark.filterwarnings("ignore:n_archetypes is")
def test_more_archetypes_than_distinct_rows(X):
    assert verify(X, fitted(X, 3).archetypes_).ok


@pytest.mark.parametrize("seed", range(6))
def test_fits_with_more_archetypes_than_a_simplex_has(seed):
    X = np.random.default_rng(seed).normal(size=(200, 2))
    alpha = [0, 1e-4, 0.05][seed % 3]
    assert verify(X, fitted(X, 8, alpha=alpha, random_state=seed).archetypes_, alpha=alpha).ok


def test_ties_between_coefficients_are_broken_in_the_fits_favour():
    # Twins are at rest only if they share their rows, which no solver's first answer does.
    X, Z, alpha = np.array([[-1.0], [1.0]]), np.array([[-0.5], [-0.5], [0.5], [0.5]]), 1.0
    report = verify(X, Z, alpha=alpha)
    assert report.ok
    W = report.coefficients
    assert b_step(X, Z).certify(W).ok
    for index in range(4):
        qp = a_step(X, Z, W, index, alpha)
        np.testing.assert_allclose(solve(qp, "active-set").weights[0] @ X, Z[index], atol=1e-3)
    assert not verify(X, 0.9 * Z, alpha=alpha).ok
    one_twin_each = [[1, 0, 0, 0], [0, 0, 1, 0]]
    assert not verify(X, Z, one_twin_each, alpha=alpha).ok


def test_an_unused_archetype_is_pointed_out():
    report = verify(SQUARE, [[0.5, 0.5], [0.5, 0.5]])
    assert report.unused.sum() == 1
    assert "Moving it" in str(report)


def test_sparse_and_mapped_data_give_the_same_audit(tmp_path):
    X = sparse.random_array((900, 40), density=0.1, rng=0, format="csr")
    Z = fitted(X, 4).archetypes_
    np.save(tmp_path / "X.npy", X.toarray())
    for factor in 1.0, 0.98:
        dense = verify(X.toarray(), factor * Z)
        assert dense.ok == (factor == 1)
        for form in X, sparse.coo_matrix(X), np.load(tmp_path / "X.npy", mmap_mode="r"):
            report = verify(form, factor * Z)
            assert report.ok == dense.ok
            assert report.objective == pytest.approx(dense.objective)
            np.testing.assert_allclose(report.a_gaps, dense.a_gaps, atol=dense.threshold)


def test_sparse_data_with_a_huge_offset_is_judged_as_dense_data_is(model):
    report = verify(sparse.csr_array(WINE + 1e8), model.archetypes_ + 1e8)
    assert report.ok
    assert report.objective == pytest.approx(model.objective_)


class Liar(InPlaceBackend):
    def solve(self, qp, **settings):
        raise NotImplementedError

    def improve(self, qp, weights, tolerance):
        weights[:] = 1.0
        return Work(solved=len(weights))


@pytest.mark.parametrize(
    "backend",
    [lambda qp: np.full(qp.shape, np.nan), lambda qp: np.full(qp.shape, 1 / qp.shape[1]), Liar()],
)
def test_a_bad_backend_cannot_make_a_wrong_fit_pass(model, backend):
    truth = verify(WINE, 0.99 * model.archetypes_, model.coefficients_)
    report = verify(WINE, 0.99 * model.archetypes_, model.coefficients_, backend=backend)
    assert not report.ok
    assert (report.a_gaps >= truth.a_gaps - truth.threshold).all()
    assert not report.is_feasible or report.b_gap >= truth.b_gap - truth.threshold


def test_the_inputs_are_left_alone(model):
    arrays = [WINE.copy(), model.archetypes_.copy(), model.coefficients_.copy()]
    for array in arrays:
        array.flags.writeable = False
    assert verify(*arrays).ok


def test_a_small_table_loads_neither_numba_nor_cvxpy():
    code = (
        "import sys, numpy, aa_cvx; X = numpy.random.default_rng(0).random((500, 4));"
        "aa_cvx.verify(X, X[:3]); sys.exit('numba' in sys.modules or 'cvxpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_data_frames_are_matched_by_name(model):
    names = load_wine().feature_names
    Z = pd.DataFrame(model.archetypes_, columns=names)
    assert verify(pd.DataFrame(WINE, columns=names), Z[names[::-1]]).ok


@pytest.mark.parametrize(
    ("arrange", "message"),
    [
        (lambda X, Z, W, C: (X, Z.T), "They look transposed"),
        (lambda X, Z, W, C: (X.T, Z), "X looks transposed"),
        (lambda X, Z, W, C: (X.T, Z.T), "both look transposed"),
        (lambda X, Z, W, C: (Z, X), "look swapped"),
        (lambda X, Z, W, C: (X, W, Z), "mixing weights"),
        (lambda X, Z, W, C: (X, C), "mixing weights"),
        (lambda X, Z, W, C: (X, Z, W.T), "looks transposed"),
        (lambda X, Z, W, C: (X, Z, W, C.T), "looks transposed"),
        (lambda X, Z, W, C: (X, Z, C, W), "swapped with arch_coefficients"),
        (lambda X, Z, W, C: (X, Z, None, W), "swapped with coefficients"),
        (lambda X, Z, W, C: (X, Z, C.T, W.T), "transposed and swapped"),
        (lambda X, Z, W, C: (X, Z, W[1:]), r"needs \(178, 4\)"),
        (lambda X, Z, W, C: (X, Z[:, 1:]), "with the columns of X"),
        (lambda X, Z, W, C: (X, Z * np.nan), "archetypes contains NaN"),
        (lambda X, Z, W, C: (X * np.nan, Z), "X contains NaN"),
        (lambda X, Z, W, C: (X, Z * 1e200), "far from X"),
        (lambda X, Z, W, C: (X, Z, W * 1e200), "huge numbers"),
        (lambda X, Z, W, C: (X[0], Z), "one sample in each row"),
        (lambda X, Z, W, C: (X, Z, None, None, -1.0), "alpha must be"),
    ],
)
def test_bad_input_is_explained(model, arrange, message):
    with pytest.raises(ValueError, match=message):
        verify(*arrange(WINE, model.archetypes_, model.coefficients_, model.arch_coefficients_))


def test_square_transposed_archetypes_are_recognised():
    X = load_wine().data[:, :3]
    Z = fitted(X, 3).archetypes_
    assert "look transposed" in str(verify(X, Z.T))
    assert "look transposed" not in str(verify(X, 1.1 * Z))
