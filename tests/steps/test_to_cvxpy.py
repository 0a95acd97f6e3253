"""The CVXPY problem of every step of every model."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

from aa_cvx import InputError
from tests import oracles
from tests.problems import fast, planted

X = planted(25, 3, 3, noise=0.2)[0] * [1, 3, 0.5] + [10, -5, 2]
WEIGHTS = np.arange(25) % 4
RULES = {
    "backend": "clarabel",
    "constraints": lambda a, j: [a[1] <= X[:, 1].mean()] * (j > 0),
    "penalty": lambda a, j: 0.05 * cp.norm1(a - X[j]),
}
MODELS = {
    "plain": {},
    "penalised and standardised": {"alpha": 0.3, "standardize": True},
    "relaxed and fixed": {"relax": 0.2, "fixed_archetypes": X[:1] + 1},
    "huber and peeled": {"loss": "huber", "huber_threshold": 0.2, "peel": 0.1},
    "ruled": RULES | {"standardize": True, "alpha": 0.1},
    "archetypoids": {"archetypoids": True},
}


@pytest.mark.parametrize("name", MODELS)
def test_each_steps_problem_has_the_fits_answer(name):
    model = fast(3, accelerate=False, **MODELS[name])
    steps = list(model.iter_steps(X, WEIGHTS))
    assert not hasattr(model, "archetypes_")
    model.fit(X, sample_weight=WEIGHTS)
    assert steps[-1].objective == pytest.approx(model.objective_, rel=1e-6)
    np.testing.assert_allclose(np.sort(steps[-1].archetypes, 0), np.sort(model.archetypes_, 0))
    for step in [*steps[:7], steps[-1]]:
        forms = ["least-squares"] + ["gram"] * (name != "ruled" or step.kind == "B")
        for form in forms:
            problem, w = step.to_cvxpy(form)
            problem.solve(**oracles.TIGHT)
            points = w.value @ step.qp.points
            np.testing.assert_allclose(points, step.weights @ step.qp.points, atol=1e-3)
        if step.kind == "A":
            np.testing.assert_allclose(points[0] * step.scale, step.archetypes[step.index], 1e-3)

        least = step.to_cvxpy("model")[0].solve("CLARABEL", canon_backend="SCIPY")
        if "huber" in name and step.kind == "A":  # The step that runs is on a bound from above.
            assert 0.5 * step.objective < least <= step.objective + 1e-7
        else:
            assert least == pytest.approx(step.objective, rel=1e-5)


def test_a_step_under_rules_has_no_gram_form_and_steps_pickle():
    _, step, *_ = fast(3, **RULES).iter_steps(X)
    with pytest.raises(InputError, match="no Gram form"):
        step.to_cvxpy("gram")
    plain = next(fast(3).iter_steps(X))
    assert pickle.loads(pickle.dumps(plain)).objective == plain.objective
