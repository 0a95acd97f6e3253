import numpy as np

from examples import frank_wolfe


def test_the_solver_of_the_example_stops_at_each_accuracy_of_the_sweep(tmp_path):
    comparison = frank_wolfe.main(tmp_path / "gaps.png", isolate=False, repeats=1)
    own = comparison.to_frame().query("backend == 'frank_wolfe'")
    assert own.certified.tolist() == [True] * 10
    assert (own.relative_gap > own.accuracy / 10).all()
    assert np.abs(own.objective_difference.iloc[-1]) < 1e-8
    assert (tmp_path / "gaps.png").stat().st_size > 0
