import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from aa_cvx import ArchetypalAnalysis, InputError, SolverWarning, load, plots
from aa_cvx.backends import CvxpyBackend
from aa_cvx.certify.step_checks import StepChecks
from aa_cvx.cli.main import main
from aa_cvx.model import Bernoulli
from aa_cvx.plots.style import new_figure
from tests.oracles import nearest_mixes
from tests.problems import fast, planted

X = planted(24, 4, 3, noise=0.2)[0]
RNG = np.random.default_rng(0)
YES_NO = (RNG.random((len(X), 8)) < 0.5).astype(float)
WITH_GAPS = np.where(RNG.random(X.shape) < 0.05, np.nan, X)

FITS = {
    "plain": (X, {}, {}),
    "alpha": (X, {"alpha": 0.5}, {}),
    "huber": (X, {"loss": "huber"}, {}),
    "weighted": (X, {}, {"sample_weight": RNG.integers(0, 4, len(X))}),
    "fixed": (X, {"fixed_archetypes": 2 * X[:1]}, {}),
    "bernoulli": (YES_NO, {"loss": Bernoulli(margin=0.05), "tol": 1e-4}, {}),
    "gaps": (WITH_GAPS, {"missing": "model", "tol": 1e-4}, {}),
}


def checked(name, **more):
    data, options, weights = FITS[name]
    return fast(3, **{"cross_check": "all", "tol": 1e-5} | options | more).fit(data, **weights)


def sloppy_on(kind):
    """Return a backend that blurs one kind of step in the first iteration, and then reforms."""
    phases = ["B"]

    def sloppy(qp):
        weights, now = nearest_mixes(qp), "A" if qp.shape[1] > 3 else "B"
        phases.extend([now] * (now != phases[-1]))
        return 0.6 * weights + 0.4 / qp.shape[1] if now == kind and len(phases) <= 2 else weights

    return sloppy


@pytest.fixture(scope="module")
def plain():
    return checked("plain")


@pytest.mark.parametrize("name", FITS)
def test_the_reference_agrees_on_every_step_and_leaves_the_fit_alone(name):
    model = checked(name, backend="clarabel")
    table = model.cross_check_.to_frame()
    assert model.cross_check_.ok
    assert set(table["verdict"]) == {"agrees"}
    assert (table["gap"] <= table["limit"]).all()
    assert (table["disagreement"] <= table["gap"] + 1e-12).all()  # As duality demands.
    assert set(table["archetype"].dropna()) == ({1, 2} if name == "fixed" else {0, 1, 2})
    unchecked = checked(name, backend="clarabel", cross_check=False)
    np.testing.assert_array_equal(model.archetypes_, unchecked.archetypes_)


@pytest.mark.parametrize(
    ("name", "kind"), [("plain", "A"), ("plain", "B"), ("huber", "A"), ("bernoulli", "B")]
)
def test_it_catches_a_backend_that_was_sloppy_on_the_way(name, kind):
    with pytest.warns(SolverWarning) as caught:
        model = checked(name, backend=sloppy_on(kind), backend_only=True)
    table = model.cross_check_.to_frame()
    assert model.converged_
    assert model.cross_check_.largest_disagreement <= model.cross_check_.threshold
    assert not model.cross_check_.ok
    assert set(table.query("verdict == 'disagrees'")["kind"]) == {kind}
    assert any("It disagrees on" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::aa_cvx.SolverWarning")
@pytest.mark.parametrize("kind", "AB")
def test_the_disagreement_is_what_an_exact_solver_would_have_gained(kind):
    units = 10 * X + 5
    model = fast(3, backend=sloppy_on(kind), backend_only=True, cross_check="all", tol=1e-5)
    table = model.fit(units).cross_check_.to_frame()
    steps = list(model.set_params(backend=sloppy_on(kind)).iter_steps(units))
    assert [step.kind for step in steps] == list(table["kind"])
    for number in range(4):
        qp, weights = steps[number].qp, steps[number].weights
        gain = qp.objective(weights) - qp.objective(nearest_mixes(qp))
        if number:  # An A-step's cost counts with the sum of its archetype's squared coefficients.
            gain *= np.square(steps[0].weights[:, steps[number].index]).sum()
        assert table["disagreement"][number] == pytest.approx(gain / len(X), abs=1e-4)
    assert table["disagreement"][:4].max() > 0.1


def test_each_verdict(plain):
    ones = np.ones(6)
    steps = StepChecks(
        *(ones, ones > 0, -ones.astype(int), ones),
        disagreement=np.array([0.9, -0.9, 1.1, -5.9, -6.1, np.nan]),
        gap=ones,
        reference_gap=5 * ones,
        limit=ones,
    )
    expected = ["agrees", "agrees", "disagrees", "inconclusive", "disagrees", "unchecked"]
    assert steps.verdicts.tolist() == expected
    assert "agrees on 2. It disagrees on 2, first on step 2 by 1.1" in str(steps)
    assert "stopped short of the fit on 1" in str(steps)
    model = ArchetypalAnalysis()
    model.objective_, model.cross_check_ = 2.0, replace(plain.cross_check_, steps=steps)
    ax = plots.plot_cross_check(model, ax=new_figure().subplots())
    lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert lines["disagrees"] == [[2, 0.55], [4, 3.05]]
    assert lines["inconclusive"] == [[3, 2.95]]
    assert ax.get_title() == "The reference disagrees on 2 of 6 steps"


RULES = {
    "one": ({"constraints": lambda a, j: [cp.sum(a) <= 0.5]}, "A"),
    "penalty": ({"penalty": lambda a, j: 0.1 * cp.abs(a[0])}, "A"),
    "all": ({"archetype_rules": lambda Z: [cp.sum(Z[:, 0]) <= 0]}, "A"),
    "hinge": ({"coefficient_rules": lambda W, rows: [cp.sum(cp.pos(W - 0.6))]}, "B"),
    "linear": ({"coefficient_rules": lambda W, rows: [W <= 0.8]}, ""),
}


@pytest.mark.parametrize(("backend", "second"), [("osqp", "clarabel"), ("clarabel", "scs")])
@pytest.mark.parametrize("name", RULES)
def test_a_second_solver_checks_the_steps_that_are_no_simplex_qps(name, backend, second):
    rules, kind = RULES[name]
    check = checked("plain", backend=backend, tol=1e-4, **rules).cross_check_
    table = check.to_frame()
    assert set(table["verdict"]) == {"agrees"}
    assert (check.ok, check.backend_ok) == (True, True)
    assert (table["by_second_solver"] == (table["kind"] == kind)).all()
    assert (f"{second} was the reference" in str(check)) == bool(kind)


class Ridged(CvxpyBackend):
    """Claims an optimum under rules, but adds a stray ridge."""

    def run(self, problem, w, *more, **options):
        ridge = cp.Minimize(problem.objective.expr + 0.3 * cp.sum_squares(w))
        return super().run(cp.Problem(ridge, problem.constraints), w, *more, **options)


@pytest.mark.filterwarnings("ignore::aa_cvx.NotCertifiedWarning")
@pytest.mark.parametrize("name", ["penalty", "all", "hinge"])
def test_the_second_solver_catches_a_wrong_answer_under_rules(name):
    check = checked("plain", backend=Ridged("osqp"), max_iter=4, **RULES[name][0]).cross_check_
    table = check.to_frame()
    assert "disagrees" in set(table["verdict"][table["by_second_solver"]])
    assert (check.ok, check.backend_ok) == (False, False)


def test_the_record_is_saved_with_the_model(plain, tmp_path):
    plain.save(tmp_path / "model.aacvx")
    loaded = load(tmp_path / "model.aacvx")
    assert loaded.cross_check_.to_frame().equals(plain.cross_check_.to_frame())


def test_a_fit_without_the_record_says_how_to_get_it():
    model = fast(3, cross_check=True).fit(X)
    for ask in model.cross_check_.to_frame, lambda: plots.plot_cross_check(model):
        with pytest.raises(InputError, match="cross_check='all'"):
            ask()
    with pytest.raises(InputError, match="cross_check, unless it is 'all'"):
        fast(3, cross_check="every").fit(X)


def test_the_flag(tmp_path, capsys):
    def said(*flags):
        assert main(["fit", str(tmp_path / "X.npy"), "-k", "2", "--n-init", "1", *flags]) == 0
        return capsys.readouterr().out

    np.save(tmp_path / "X.npy", X)
    assert "reference" not in said()
    assert "The reference solver agrees on the B-step" in said("--cross-check")
    found = json.loads(said("--cross-check", "all", "--json"))["cross_check"]
    assert found["ok"]
    assert [step["kind"] for step in found["steps"][:4]] == [*"BAAB"]
