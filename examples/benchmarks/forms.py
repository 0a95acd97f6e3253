"""Check that form="auto" is within twice the time of the better form, for each CVXPY solver.

python examples/benchmarks/forms.py [--cases 60] [--seed 0] [--solvers osqp,scs]

The problems are steps of real fits, at random shapes. The rule was chosen on normal points.
"""

import argparse
import gc
import math
import time

import numpy as np
from data_sets import disk, from_scikit_learn, mixture
from sklearn.datasets import load_sample_image
from stored_rows import markdown_table
from threadpoolctl import threadpool_limits

from aa_cvx import ArchetypalAnalysis, SimplexQP, a_step, available_backends, b_step, solve
from aa_cvx.backends import CvxpyBackend, get_backend

TARGET, TIME_LIMIT = 2.0, 3.0
# These two factorise dense matrices, which takes minutes with many more variables.
DENSE, MOST_DENSE_VARIABLES = ("daqp", "proxqp"), 400


def tables():
    image = load_sample_image("china.jpg") / 255
    return {
        "digits": from_scikit_learn("digits"),
        "cancer": from_scikit_learn("breast_cancer", standardize=True),
        "diabetes": from_scikit_learn("diabetes"),
        "disk": disk(),
        "mixture": mixture(2000),
        "colours": image.reshape(-1, 3),
        "patches": image[:424].reshape(53, 8, 80, 8, 3).transpose(0, 2, 1, 3, 4).reshape(-1, 192),
    }


def draw_problem(table, rng):
    """Pose an A-step on 10 to 1,200 rows, or a B-step of up to 200 rows and 80 archetypes."""

    def between(low, high):
        return int(math.exp(rng.uniform(math.log(low), math.log(high))))

    def rows(count):
        return table[rng.choice(len(table), min(count, len(table)), replace=False)]

    if rng.random() < 0.4:
        return b_step(rows(between(2, 200)), rows(between(3, 80)))
    X, k = rows(between(10, 1200)), between(3, 9)
    model = ArchetypalAnalysis(k, backend="active-set", n_init=1, random_state=0).fit(X)
    return a_step(X, model.archetypes_, model.coefficients_, 0)


def seconds(qp, backend, accuracy):
    """Return the least processor time of a few raw solves; infinity if it is not certified."""
    times = []
    while len(times) < 4 and sum(times) < 0.3:
        began = time.process_time()
        fresh = SimplexQP(qp.points, qp.targets)
        found = solve(fresh, backend, accuracy=accuracy, time_limit=TIME_LIMIT, raw=True)
        times.append(time.process_time() - began)
    return min(times) if found.certificate.ok else math.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--solvers", type=lambda text: text.split(","))
    args = parser.parse_args()
    installed = [b for b in available_backends() if isinstance(get_backend(b), CvxpyBackend)]
    rng, data = np.random.default_rng(args.seed), tables()
    found = {solver: [] for solver in args.solvers or installed}
    for _ in range(args.cases):
        name, accuracy = rng.choice(list(data)), rng.choice([1e-3, 1e-6, 1e-9])
        qp = draw_problem(data[name], rng)
        (m, q), d = qp.shape, qp.points.shape[1]
        gc.collect()
        gc.freeze()  # So that no long collection falls into a timing.
        for solver, ratios in found.items():
            if solver in DENSE and q + d > MOST_DENSE_VARIABLES:
                continue
            times = {
                form: seconds(qp, CvxpyBackend(solver, form=form), accuracy)
                for form in ("gram", "least-squares")
            }
            if (best := min(times.values())) < math.inf:
                ratio = times[CvxpyBackend(solver).form_for(qp)] / best
                ratios.append((ratio, f"{name}, {m}×{q}×{d}, {accuracy:g}"))

    lines = []
    for solver, ratios in found.items():
        timed = [pair for pair in ratios if pair[0] < math.inf]
        worst, where = max(timed, default=(math.nan, ""))
        over = sum(ratio > TARGET for ratio, _ in timed)
        lines.append([solver, len(ratios), over, len(ratios) - len(timed), f"{worst:.2f}", where])
    header = ["solver", "cases", f"over {TARGET:g}×", "only the other form certified", "worst"]
    print(markdown_table([*header, "on (m×q×d)"], lines))
    return any(line[2] for line in lines)


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
