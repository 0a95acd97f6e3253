"""Rules across archetypes, which take one joint A-step."""

import cvxpy as cp
import numpy as np
import pytest

import aa_cvx
from aa_cvx import ArchetypalAnalysis, InputError, verify
from tests.direct_model import DirectModel, assert_optimal
from tests.problems import fast, planted

X, _ = planted(80, 4, 3, noise=0.2)


def with_a_helper(Z):
    level = cp.Variable()
    return [cp.abs(Z[:, 1] - level) <= 0.1]


RULES = {
    "ordering": lambda Z: [cp.diff(Z[:, 0]) >= 0.4],
    "shared value": lambda Z: [Z[1:, 2] == Z[0, 2]],
    "smoothness": lambda Z: [0.05 * cp.sum_squares(cp.diff(Z, axis=0))],
    "fused": lambda Z: [0.05 * cp.norm1(Z[0] - Z[1]), cp.sum(Z[:, 3]) <= 3 * X[:, 3].mean() - 0.5],
}


@pytest.mark.parametrize("backend", ["osqp", "clarabel"])
@pytest.mark.parametrize("name", RULES)
def test_the_joint_step_is_optimal_over_the_whole_hull(name, backend):
    model = fast(3, archetype_rules=RULES[name], backend=backend).fit(X)
    assert_optimal(model, X)
    assert verify(X, model).ok


def test_the_search_gives_the_plain_fit_in_the_order_asked_for():
    ordered = ArchetypalAnalysis(
        3, archetype_rules=lambda Z: [cp.diff(Z[:, 0]) <= 0], n_init=2, random_state=0
    )
    plain = fast(3, n_init=4).fit(X)
    np.testing.assert_allclose(ordered.fit(X).archetypes_[::-1], plain.archetypes_, atol=2e-3)


def test_archetypes_may_share_a_helper_variable():
    helped, direct = (
        fast(3, archetype_rules=rules, backend="clarabel", init=X[:3]).fit(X)
        for rules in (with_a_helper, lambda Z: [cp.max(Z[:, 1]) - cp.min(Z[:, 1]) <= 0.2])
    )
    assert helped.converged_
    assert helped.objective_ == pytest.approx(direct.objective_, rel=1e-5)


def test_verify_sees_a_jam_that_single_steps_cannot_leave():
    level = X[:, 2].mean() + 0.3
    jammed = fast(3, constraints=lambda a, j: [a[2] == level], backend="clarabel").fit(X)
    jammed.set_params(constraints=None, archetype_rules=RULES["shared value"])
    objective, violation, gains = DirectModel(jammed, X).judge(
        jammed.coefficients_, jammed.archetypes_
    )
    found = verify(X, jammed)
    assert violation < 1e-7
    assert gains[1] > 0.05 * objective
    assert (found.is_feasible, found.ok) == (True, False)
    assert found.a_gaps.max() == pytest.approx(gains[1], rel=1e-3)


def test_verify_sees_a_broken_rule():
    assert not verify(X, fast(3).fit(X), archetype_rules=RULES["shared value"]).is_feasible


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (lambda Z: [Z[0, 0] >= Z[1, 0] + 1, Z[1, 0] >= Z[0, 0] + 1], "contradict"),
        (lambda Z: [Z[0, 0] >= Z[1, 0] + 100], "No points of the data's hull"),
        (lambda Z: [cp.norm(Z[0] - Z[1]) >= 1], "not convex"),
        (lambda Z: [-cp.sum_squares(Z)], "not convex"),
        (lambda Z: [Z[0] - Z[1]], "cp.sum"),
        (lambda Z: [cp.norm(Z[0] - Z[1]) <= 1], "backend='clarabel'"),
        ([], "must be a function"),
    ],
)
def test_bad_rules_are_refused(rules, words):
    with pytest.raises(InputError, match=words):
        fast(3, archetype_rules=rules, backend="osqp").fit(X)


def test_a_joint_step_is_the_optimum_of_its_own_cvxpy_problem():
    steps = fast(3, archetype_rules=RULES["fused"], backend="clarabel").iter_steps(X)
    for _, step in zip(range(4), steps, strict=False):
        assert step.index is None
        assert step.to_cvxpy("model")[0].solve("CLARABEL") == pytest.approx(step.objective, 1e-5)


def test_a_loaded_model_transforms_in_silence_but_verify_says_what_it_lost(tmp_path, recwarn):
    model = fast(3, archetype_rules=RULES["ordering"], backend="clarabel").fit(X)
    model.save(tmp_path / "model")
    loaded = aa_cvx.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.transform(X), model.transform(X))
    assert not recwarn.list
    with pytest.warns(aa_cvx.StorageWarning, match="archetype_rules"):
        verify(X, loaded)


def test_rules_that_fixed_archetypes_break_are_refused():
    options = {"archetype_rules": lambda Z: [Z[0, 0] >= X[0, 0] + 1], "backend": "clarabel"}
    with pytest.raises(InputError, match="fixed archetypes are the first rows"):
        fast(3, fixed_archetypes=X[:1], **options).fit(X)
    with pytest.raises(InputError, match="Every archetype is fixed"):
        fast(3, fixed_archetypes=X[:3], **options).fit(X)
