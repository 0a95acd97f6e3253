import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from sklearn.exceptions import NotFittedError

from aa_cvx import ArchetypalAnalysis, register_backend, solve
from aa_cvx._util.matching import matched, stability
from aa_cvx.analysis import bootstrap, select_k
from aa_cvx.backends import registry
from tests.planted import QUICK, fitted, planted


def test_one_archetype_has_the_standard_error_of_a_weighted_mean():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(80, 2)), rng.uniform(0.1, 2, 80) ** 3
    X[0], weights[0] = 1e6, 0
    model = fitted(X, 1, weights)
    result = bootstrap(model, X, 200, sample_weight=weights, confidence=0.8, random_state=0)
    assert not result.failures
    expected = np.sqrt(weights**2 @ (X - model.archetypes_) ** 2) / weights.sum()
    assert result.standard_error[0] == pytest.approx(expected, rel=0.15)
    assert (result.upper - result.lower)[0] == pytest.approx(2 * 1.2816 * expected, rel=0.2)


@pytest.mark.parametrize("warm_start", [False, True])
def test_replicates_are_matched_in_the_standardised_scale(warm_start):
    X, corners = planted(3, 4)
    # In raw units this column of noise would decide both the order and the matching.
    X = np.column_stack([1e4 * np.random.default_rng(1).normal(size=len(X)), X])
    model = fitted(X, 3, standardize=True)
    result = bootstrap(model, X, 12, warm_start=warm_start, random_state=0)

    def nearest_corner(points):
        return np.linalg.norm(points[..., None, 1:] - corners, axis=-1).argmin(axis=-1)

    assert (nearest_corner(result.replicates) == nearest_corner(model.archetypes_)).all()
    assert (result.lower < result.upper).all()


def test_results_are_the_same_for_any_number_of_workers(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    X = planted(3, 4, n=40)[0]
    model = fitted(X, 3)
    alone, shared = (bootstrap(model, X, 4, random_state=7, n_jobs=n) for n in (1, 2))
    assert np.array_equal(alone.replicates, shared.replicates)
    assert not np.allclose(alone.replicates, bootstrap(model, X, 4, random_state=8).replicates)

    alone, shared = (select_k(X, [3], random_state=7, n_jobs=n, **QUICK) for n in (1, 2))
    assert alone.to_dict() == shared.to_dict()

    register_backend("known-here-only", lambda qp: solve(qp, "active-set").weights)
    model.set_params(backend="known-here-only")
    assert not bootstrap(model, X, 2, random_state=7, n_jobs=2).failures


def test_a_replicate_that_raises_is_reported_and_left_out():
    X, calls = planted(3, 4, n=40)[0], []

    class Fragile(ArchetypalAnalysis):
        def fit(self, X, y=None, sample_weight=None):
            calls.append(None)
            if len(calls) == 3:
                raise MemoryError("no room")
            return super().fit(X, sample_weight=sample_weight)

    model = Fragile(3, random_state=0, **QUICK).fit(X)
    with pytest.warns(RuntimeWarning, match="1 of 4 replicates failed"):
        result = bootstrap(model, X, 4, random_state=0)
    assert result.failures == {1: "MemoryError: no room"}
    assert (len(result.replicates), result.n_replicates) == (3, 4)
    assert "no room" in str(result)


def test_uncertified_replicates_give_no_intervals():
    X = planted(3, 4, n=40, noise=0.3)[0]
    with pytest.raises(ValueError, match=r"3 of 3 replicates failed.*Not certified"):
        bootstrap(fitted(X, 3).set_params(max_iter=1), X, 3, random_state=0)


def test_exports_keep_the_columns_and_the_model_is_untouched():
    X = pd.DataFrame(planted(3, 2, n=40)[0], columns=["u", "v"])
    model = fitted(X, 3)
    settings = model.get_params()
    result = bootstrap(model, X, 3, warm_start=True, random_state=0)
    assert model.get_params() == settings
    assert result.to_frame().loc[("A3", "u"), "upper"] == result.upper[2, 0]
    assert json.loads(json.dumps(result.to_dict()))["lower"] == result.lower.tolist()
    with pytest.raises(ValueError, match="column 'v' where the model has 'u'"):
        bootstrap(model, X[["v", "u"]])


def test_the_users_checkpoint_is_left_alone(tmp_path):
    X, checkpoint = planted(3, 2, n=40)[0], tmp_path / "checkpoint"
    checkpoint.write_text("another fit's")
    assert not bootstrap(
        fitted(X, 3).set_params(checkpoint=checkpoint), X, 2, random_state=0
    ).failures
    assert checkpoint.read_text() == "another fit's"


def test_bad_input_names_its_cause():
    X = planted(3, 2, n=20)[0]
    model = fitted(X, 3)
    with pytest.raises(NotFittedError):
        bootstrap(ArchetypalAnalysis(), X)
    with pytest.raises(ValueError, match="X has 1 columns"):
        bootstrap(model, X[:, :1])
    with pytest.raises(ValueError, match="confidence must be below 1"):
        bootstrap(model, X, confidence=95)
    with pytest.raises(ValueError, match="n_replicates"):
        bootstrap(model, X, 1)
    with pytest.raises(ValueError, match="NaN in row 0"):
        bootstrap(model, X * np.nan)


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_matching_is_the_best_of_all_permutations(seed, k):
    rng = np.random.default_rng(seed)
    (points, reference), scale = rng.normal(size=(2, k, 3)), 10 ** rng.normal(size=3)
    best = min(permutations(points), key=lambda order: (((order - reference) / scale) ** 2).sum())
    assert np.array_equal(matched(points, reference, scale), best)


def test_stability_is_the_move_over_the_separation():
    reference = np.array([[0.0], [4.0], [14.0]])
    replicates = np.array([reference, [[1], [12], [9]]])
    assert stability(replicates, reference, np.ones(1)) == pytest.approx([0.875, 0.5, 0.75])
