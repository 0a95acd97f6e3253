import json

import numpy as np
import pandas as pd
import pytest

from aa_cvx import theory
from aa_cvx.cli.main import main
from aa_cvx.cli.reproduce import NAMES
from aa_cvx.plots.paper import FIGURES
from aa_cvx.theory.experiments import EXPERIMENTS, disk, penalty
from aa_cvx.theory.experiments.plan import Claim, Outcome


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    assert main(["reproduce", "--quick", "--quiet", "--out", str(folder)]) == 0
    return folder


def verdict(folder, words):
    claims = pd.read_csv(folder / "claims.csv")
    (found,) = set(claims.verdict[claims.paper.str.contains(words, regex=False)])
    return found


def test_every_experiment_has_a_figure_and_claims(folder):
    assert NAMES == tuple(EXPERIMENTS) == tuple(FIGURES)
    assert {path.stem for path in folder.glob("*.png")} == set(NAMES)
    assert set(pd.read_csv(folder / "claims.csv").experiment) == set(NAMES)
    assert all(f"]({name}.png)" in (folder / "claims.md").read_text("utf-8") for name in NAMES)


def test_the_full_grid_is_the_papers():
    sizes = disk.PAPER_SIZES
    steps = [1] * 9 + [10] * 32 + [300] * 99
    assert (sizes[0], sizes[-1], np.diff(sizes).tolist()) == (4, 30_033, steps)


@pytest.mark.parametrize(
    "words", ["equilateral", "k·I", "log n / n", "without limit", "boundary", "sample's mean"]
)
def test_the_theorems_hold(folder, words):
    assert verdict(folder, words) == "agrees"


def test_differences_and_untested_claims_are_said(folder):
    assert verdict(folder, "Algorithm 1") == verdict(folder, "α → 0") == "differs"
    assert verdict(folder, "233") == "not tested"


def test_the_stored_numbers_follow_from_the_stored_points(folder):
    X = pd.read_csv(folder / "normal.sample.csv").to_numpy()
    triangles = pd.read_csv(folder / "normal.triangles.csv").set_index("alpha")
    for row in pd.read_csv(folder / "normal.path.csv").itertuples():
        Z = triangles.loc[row.alpha].to_numpy()
        assert theory.objective(X, Z, alpha=row.alpha) == pytest.approx(row.objective)
        assert abs(np.linalg.det(Z[1:] - Z[0])) / 2 == pytest.approx(row.area)


def test_no_archetype_of_the_disk_is_wasted(folder):
    for row in pd.read_csv(folder / "disk-optimum.objective.csv").itertuples():
        assert row.closed_form < row.fit_on_population < theory.disk_optimum(row.k - 1)
        assert row.floor_on_sample <= min(row.fit_on_sample, row.optimum_on_sample)
        assert row.optimum_on_sample == pytest.approx(row.floor_on_sample, rel=1.1e-6)


def test_algorithm_1s_certificate_covers_its_bias(folder):
    runs = pd.read_csv(folder / "gradient-flow.runs.csv")
    assert (runs.excess <= runs.gap + 1e-12).all()
    assert runs.groupby("tau").excess.mean().is_monotonic_increasing


def test_a_claim_fails_on_data_that_contradicts_it(monkeypatch, capsys):
    monkeypatch.setattr(penalty, "sample_normal", theory.sample_disk)
    assert main(["reproduce", "divergence", "--quick", "--json"]) == 0
    claims = json.loads(capsys.readouterr().out)["experiments"]["divergence"]["claims"]
    assert [claim["agrees"] for claim in claims] == [False, False]


def test_the_options_reach_the_experiment_and_an_uncertified_fit_is_an_error(monkeypatch, capsys):
    def experiment(plan):
        claim = Claim("A claim", f"{plan.backend.name} {plan.seed} {plan.n_jobs}", "a test", True)
        return Outcome("A method", {"fits": pd.DataFrame({"converged": [True, False]})}, [claim])

    monkeypatch.setitem(EXPERIMENTS, "disk", experiment)
    assert main(["reproduce", "disk", "--backend", "OSQP", "--seed", "7", "--jobs", "3"]) == 1
    printed = capsys.readouterr().out
    assert "osqp 7 3" in printed
    assert "Certified fits: 1 of 2" in printed


def test_mistakes_are_refused_before_any_work(folder, capsys):
    for arguments, message in [
        (["disc"], "Choose from disk"),
        (["--backend", "osqq"], "Did you mean"),
        (["--out", str(folder)], "--force"),
    ]:
        assert main(["reproduce", *arguments]) == 2
        assert message in capsys.readouterr().err
