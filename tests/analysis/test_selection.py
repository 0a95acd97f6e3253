import json

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning

from aa_cvx.analysis import select_k
from aa_cvx.analysis.elbow import suggest
from tests.planted import QUICK, fitted, planted


def select(X, ks=None, **options):
    return select_k(X, ks, **QUICK | {"n_folds": 3, "random_state": 0} | options)


@pytest.mark.parametrize(
    ("k", "d", "noise", "ks"),
    [
        (2, 5, 0.1, range(2, 5)),
        (3, 2, 0.0, range(1, 6)),
        (4, 20, 0.3, range(2, 7)),
        (6, 10, 0.05, range(4, 7)),
    ],
)
def test_finds_the_planted_k_also_at_the_ends_of_the_range(k, d, noise, ks):
    selection = select(planted(k, d, noise=noise)[0], ks)
    assert (selection.suggested_k, selection.is_clear) == (k, True)
    assert f"clear elbow at k = {k}" in selection.reason
    assert list(selection.ks) == list(ks)


def test_noise_has_no_clear_k():
    selection = select(np.random.default_rng(0).normal(size=(120, 12)), range(2, 5))
    assert not selection.is_clear
    assert "no clear elbow" in selection.reason


def test_standardised_figures_match_their_definitions():
    X = planted(3, 4, n=60, noise=0.2)[0] * [1e3, 1, 1, 1e-3]
    selection = select(X, [2, 3], standardize=True)
    spectrum = PCA().fit(X / X.std(axis=0)).explained_variance_ratio_
    assert selection.pca_ceiling == pytest.approx(spectrum.cumsum()[:2])
    fits = [fitted(X, k, standardize=True).explained_variance_ratio_ for k in (2, 3)]
    assert selection.explained_variance_ratio == pytest.approx(fits, abs=1e-6)
    assert (selection.explained_variance_ratio <= selection.pca_ceiling).all()


def test_held_out_error_is_the_weighted_leave_one_out_error_of_the_mean():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(8, 2)), rng.uniform(0.2, 3, 8)
    others = (weights @ X - weights[:, None] * X) / (weights.sum() - weights[:, None])
    total = weights @ ((X - np.average(X, axis=0, weights=weights)) ** 2).sum(axis=1)
    expected = weights @ ((X - others) ** 2).sum(axis=1) / total
    selection = select(X, [1], sample_weight=weights, n_folds=8, tol=1e-12)
    assert selection.held_out_error == pytest.approx([expected], rel=1e-5)


def test_rows_of_weight_zero_and_sparse_storage_change_nothing():
    X = planted(3, 4, n=50)[0]
    plain = select(X, [2, 3])
    padded = sparse.csr_matrix(np.vstack([X, np.full((5, 4), 100.0)]))
    other = select(padded, [2, 3], sample_weight=np.r_[np.ones(50), np.zeros(5)])
    assert other.held_out_error == pytest.approx(plain.held_out_error, rel=1e-3)
    assert other.pca_ceiling == pytest.approx(plain.pca_ceiling)


def test_result_prints_and_exports():
    selection = select(planted(3, 4, n=50)[0], [3, 2, 3])
    assert "suggested" in str(selection).splitlines()[2]
    assert list(selection.to_frame().index) == [2, 3]
    assert selection.to_frame()["stability"][3] == selection.stability[1]
    assert json.loads(json.dumps(selection.to_dict()))["suggested_k"] == 3


def test_constant_data_needs_one_archetype():
    selection = select(np.ones((6, 2)))
    assert (selection.suggested_k, list(selection.ks)) == (1, [1, 2, 3, 4])


def test_fixed_archetypes_raise_the_smallest_k():
    X, corners = planted(4, 6, n=60)
    assert select(X, [3, 4, 5], fixed_archetypes=corners[:2]).suggested_k == 4


def test_uncertified_fits_are_reported():
    with pytest.warns(ConvergenceWarning, match="not certified"):
        selection = select(planted(3, 4, n=50, noise=0.3)[0], [3], max_iter=1)
    assert not selection.converged[0]
    assert "(not certified)" in str(selection)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ks": 5}, "must list the candidates"),
        ({"ks": []}, "ks is empty"),
        ({"ks": [0, 1]}, "at least 1"),
        ({"ks": [2.5]}, "integer"),
        ({"ks": range(2, 10**12)}, "k = 9 is more than the 8 rows"),
        ({"n_folds": 1}, "n_folds"),
        ({"n_folds": 13}, "too few for 13 folds"),
        ({"n_archetypes": 3}, "varies k"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"alpha": -1}, "alpha"),
        ({"sample_weight": [1, 2]}, "one weight for each"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        select(planted(3, 2, n=12)[0], **options)


def curve(*errors):
    return {k: np.broadcast_to(error, 3) for k, error in enumerate(errors, 1)}


def test_an_elbow_of_unstable_archetypes_is_not_called_clear():
    found = suggest(curve(1, 0.5, 0.1, 0.099, 0.098), {2: 0.9, 3: 0.4, 4: 0.9})
    assert (found.k, found.is_clear) == (3, False)


def test_a_fall_in_one_fold_alone_is_no_elbow():
    errors = curve(1, 0.5, 0.05, [0.03, 0.03, 0.06], [0.03, 0.03, 0.01], [0.03, 0.03, 0.01])
    assert suggest(errors, dict.fromkeys([2, 3, 4, 5], 0.9)).k == 3


def test_a_range_that_ends_too_soon_says_so():
    assert "try larger k" in suggest(curve(1, 0.8, 0.6, 0.4), {2: 0.9, 3: 0.9}).reason
