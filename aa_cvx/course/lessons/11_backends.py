# %% [markdown]
# # 11. Writing and comparing a backend
#
# A backend is any function that takes a `SimplexQP` and returns its weights, with a row for each
# target and a column for each point. In this lesson we write one, certify it, compare it with
# others, and let it run a whole fit.
#
# ## The Frank–Wolfe method
#
# Projected gradient steps out of the simplex and projects back. The *Frank–Wolfe* method never
# leaves it. In each step it finds the point $j$ with the smallest entry of the gradient, and moves
# a share of all the weight there. In step $t = 0, 1, \dots$ that share is $2 / (t + 2)$.
#
# The duality gap of lesson 7, $g \cdot w - \min_j g_j$, needs the same smallest entry, so a test
# for stopping comes free. If our function has a parameter called `accuracy`, the library passes in
# the relative gap that it wants. The gap itself must then be at most `accuracy` times the target's
# scale.

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import ArchetypalAnalysis, SimplexQP, solve, theory
from aa_cvx.analysis import compare_on_problems
from aa_cvx.course import check
from aa_cvx.plots import plot_gap_against_time


def frank_wolfe(qp, accuracy):
    """Solve a simplex QP in at most 2,000 steps for each target."""
    P, weights = qp.points, np.zeros(qp.shape)
    for w, u, scale in zip(weights, qp.targets, qp.scale, strict=True):
        w[0] = 1.0  # w is a row of weights, so changing it in place changes them.
        for t in range(2000):
            g = 2 * P @ (P.T @ w - u)
            if g @ w - g.min() <= accuracy * scale:
                break
            share = 2 / (t + 2)
            w *= 1 - share
            w[g.argmin()] += share
    return weights


points = np.random.default_rng(seed=0).normal(size=(40, 5))
qp = SimplexQP(points, targets=np.full(5, 1.0))
solve(qp, backend=frank_wolfe, accuracy=1e-3)

# %% [markdown]
# `solve` certifies our answer just as it does any other. Now let us ask for much more. The function
# runs out of steps and returns its weights without complaint, but the certificate is not fooled.

# %%
solve(qp, backend=frank_wolfe, accuracy=1e-8)

# %% [markdown]
# ## A fair comparison
#
# Times mean something only between answers of the same quality, and each solver has its own idea of
# what a tolerance is. So `compare_on_problems` gives every backend the same problems at several
# accuracies, and judges all the answers by the same certificate. It takes them *raw*, without the
# corrections that `solve` normally makes to a nearly right answer.
#
# Our rivals are projected gradient from lesson 6, the library's own compiled solver `active-set`,
# and two general solvers that come with CVXPY. Backends normally run in a separate process, so that
# one that hangs can be stopped. We trust these five, and save that process's start with
# `isolate=False`.

# %%
comparison = compare_on_problems(
    {"40 points": qp},
    backends=[frank_wolfe, "projected-gradient", "active-set", "osqp", "clarabel"],
    accuracies=[1e-2, 1e-3, 1e-5, 1e-8],
    isolate=False,
)
comparison

# %% [markdown]
# Each accuracy has a ranking of its own. Certified answers come first, then near misses, which are
# within ten times the accuracy, and then failures. Time decides only between equals. The worst gap
# shows how far each backend got. Your times will differ from anyone else's, and one small problem
# is thin evidence. To choose a backend for real work, use `compare_backends(X, k)`, which poses the
# steps of a fit to your own table.
#
# The picture shows what each backend gets for its time. Lower and further left is better, and a
# hollow marker is an answer that was not certified.

# %%
plot_gap_against_time(comparison)
plt.show()

# %% [markdown]
# Frank–Wolfe gains its first digits quickly, and then crawls. It can take weight away from a wrong
# point only by shrinking all the weights together, so it zigzags. You will cure that in exercise
# 11.2.
#
# ## A backend in a whole fit
#
# A fit needs accurate steps, so for this we write a second backend. It uses an exact method that
# SciPy already has, *non-negative least squares*, which minimises $\lVert Av - b \rVert^2$ over
# $v \ge 0$. That lacks the constraint on the sum, but a trick supplies it. Minimise
#
# $$
# \Big\lVert \sum_j v_j (p_j - u) \Big\rVert^2 + \Big(\sum_j v_j - 1\Big)^2,
# $$
#
# where $p_j$ are the points. Write $v = sw$, with $w$ in the simplex and a number $s > 0$. This is
# then $s^2 f(w) + (s - 1)^2$, and whatever $s$ is, the best $w$ minimises $f$. So we divide $v$ by
# its sum.
#
# The library usually spares a backend much of the work. With `raw=True` ours solves every row of
# every step, and its answers are used as they come. With `cross_check=True`, the reference solver
# of lesson 6 solves the final steps again, and the two are compared.

# %%
from scipy.optimize import nnls


def by_nnls(qp):
    """Solve a simplex QP exactly, by non-negative least squares."""
    qp = qp.normalized()  # Centred and scaled, with the same optimal weights.
    weights = np.empty(qp.shape)
    for row, u in enumerate(qp.targets):
        A = np.vstack([(qp.points - u).T, np.ones(len(qp.points))])
        v, _ = nnls(A, np.append(np.zeros(len(u)), 1))
        weights[row] = v / v.sum()
    return weights


X = theory.sample_disk(n=60, random_state=1)
model = ArchetypalAnalysis(
    n_archetypes=3, backend=by_nnls, raw=True, cross_check=True, n_init=1, random_state=0
).fit(X)
print("certified:", model.certificate_.ok)
model.cross_check_

# %% [markdown]
# ## Exercises
#
# ### Exercise 11.1: the best step
#
# The *residual* is $r = P^\top w - u$, so that $f = \lVert r \rVert^2$. Suppose that a step of
# length $t$ changes it to $r + tv$, for some direction $v$. Find the best $t$ between 0 and a given
# longest step. This is called an *exact line search*.


# %% tags=["starter"]
def step_length(r, v, longest):
    """Return the t between 0 and longest that minimises the squared norm of r + t * v."""
    ...  # Your code goes here.


check("11.1", step_length)

# %% [markdown] tags=["answer"]
# This is the parabola of exercise 2.1 again. Its lowest point is at
# $-r \cdot v / \lVert v \rVert^2$, and we clip that to the allowed range.


# %% tags=["answer"]
def step_length(r, v, longest):
    """Return the t between 0 and longest that minimises the squared norm of r + t * v."""
    return np.clip(-(r @ v) / (v @ v), 0, longest)


check("11.1", step_length)

# %% [markdown]
# ### Exercise 11.2: pairwise Frank–Wolfe
#
# Change `frank_wolfe` so that each step moves weight between only two points. Take it from the
# point with the largest gradient entry among those that have any weight, and give it to the point
# with the smallest. Choose the amount with `step_length`. When the check passes, add your backend
# to the comparison above.


# %% tags=["starter"]
def pairwise(qp, accuracy):
    """Return weights of the shape qp.shape, with a relative gap of at most accuracy."""
    ...  # Your code goes here.


check("11.2", pairwise)

# %% [markdown] tags=["answer"]
# The step can be no longer than the weight that the worst point has. A step of that length removes
# the point altogether, which the plain method cannot do. The gap now falls by a steady factor, so
# each further digit costs about the same number of steps.


# %% tags=["answer"]
def pairwise(qp, accuracy):
    """Return weights of the shape qp.shape, with a relative gap of at most accuracy."""
    P, weights = qp.points, np.zeros(qp.shape)
    for w, u, scale in zip(weights, qp.targets, qp.scale, strict=True):
        w[0] = 1.0
        for _ in range(10_000):
            r = P.T @ w - u
            g = 2 * P @ r
            best, worst = g.argmin(), np.where(w > 0, g, -np.inf).argmax()
            if g @ w - g[best] <= accuracy * scale:
                break
            amount = step_length(r, P[best] - P[worst], longest=w[worst])
            w[best] += amount
            w[worst] -= amount
    return weights


check("11.2", pairwise)

# %% [markdown]
# ### Exercise 11.3: reading a comparison
#
# `comparison.to_frame()` is a pandas DataFrame with a row for each answer. Among its columns are
# `backend`, `certified` and `time`. Of the backends whose answers were all certified, find the one
# that took the least time in all.


# %% tags=["starter"]
def fastest_reliable(table):
    """Return the name of that backend."""
    ...  # Your code goes here.


check("11.3", fastest_reliable)

# %% [markdown] tags=["answer"]
# We must group the rows before we filter them. If we only dropped the rows that are not certified,
# a backend would look faster for each problem on which it failed.


# %% tags=["answer"]
def fastest_reliable(table):
    """Return the name of that backend."""
    totals = table.groupby("backend").agg({"certified": "all", "time": "sum"})
    return totals[totals["certified"]]["time"].idxmin()


check("11.3", fastest_reliable)
