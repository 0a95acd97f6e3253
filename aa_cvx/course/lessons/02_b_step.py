# %% [markdown]
# # 2. The B-step: the nearest point of a hull
#
# Hold the archetypes still, and look for the best coefficients. This is called the *B-step*,
# because the paper that this course follows writes $\mathcal B$ for the coefficients. (That paper
# is *Consistency of archetypal analysis*, by Osting, Wang, Xu and Zosso.)
#
# Each sample looks for its nearest point in the archetypes' hull, whatever the other samples do. So
# we begin with one sample:
#
# $$
# \min_w \ \lVert u - P^\top w \rVert^2
# \quad \text{subject to} \quad w \ge 0, \quad \sum_j w_j = 1.
# $$
#
# The rows of $P$ are the *points*, which here are the archetypes, and $P^\top w$ is their mix with
# the weights $w$. The vector $u$ is the *target*, which here is the sample. A problem with a
# quadratic objective and linear constraints is a *quadratic program*, or QP. We call this one the
# *simplex QP*, and it is the only problem that we will have to solve.
#
# [CVXPY](https://www.cvxpy.org) lets us write it almost as it stands, and hands it to a *solver*,
# the program that does the numerical work. We use the solver Clarabel.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import SimplexQP, b_step, solve, theory
from aa_cvx.course import check
from aa_cvx.plots import plot_qp

P = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]])
u = np.array([4.0, 2.0])

w = cp.Variable(3)
problem = cp.Problem(cp.Minimize(cp.sum_squares(u - P.T @ w)), [w >= 0, cp.sum(w) == 1])
problem.solve(solver="CLARABEL")
print("weights:         ", np.abs(w.value).round(3))
print("squared distance:", round(problem.value, 3))

# %% [markdown]
# The library has the same problem as an object, which shows itself as mathematics. Its method
# `to_cvxpy` gives back a problem like ours.

# %%
SimplexQP(points=P, targets=u)

# %% [markdown]
# ## All samples at once
#
# The B-step is this problem with every sample as a target, and `b_step` poses it. `solve` gives it
# to a *backend*, which is the library's word for a solver that is ready to take simplex QPs.

# %%
X = theory.sample_normal(n=80, random_state=0, variance=3) + 1.3
qp = b_step(X, archetypes=P)
solution = solve(qp, backend="clarabel")
solution

# %% [markdown]
# The first line is the verdict of a *certificate*, a check of the answer that does not rely on the
# solver. Weights are *feasible* if they meet the constraints, and the *infeasibility* is the most
# by which they miss one. The *relative gap* bounds how far the objective is above its minimum, as a
# share of the problem's size. You will derive that bound in lesson 7.
#
# The picture joins each target to its *projection*, the nearest point of the hull.

# %%
plot_qp(qp, solution.weights)
plt.show()

n_used = (solution.weights > 1e-6).sum(axis=1)
print(np.sum(n_used == 3), "samples lie inside, and use all three archetypes")
print(np.sum(n_used == 2), "are projected onto an edge, and use two")
print(np.sum(n_used == 1), "are projected onto a corner, and use one")

# %% [markdown]
# Many weights are zero, although nothing in the objective asks for that. A sample outside the hull
# is projected onto an edge or a corner, and needs only the archetypes that lie there.

# %% [markdown]
# ## Exercises
#
# ### Exercise 2.1: two points
#
# With only two points $a$ and $b$, the hull is a segment, and no solver is needed. Write the mix as
# $a + t(b - a)$, find the best $t$ by hand, and return the two weights.


# %% tags=["starter"]
def segment_weights(a, b, u):
    """Return the weights of a and of b for their mix that is nearest to u."""
    ...  # Your code goes here.


check("2.1", segment_weights)

# %% [markdown] tags=["answer"]
# The derivative in $t$ is zero at $t = (u - a) \cdot (b - a) / \lVert b - a \rVert^2$. The
# objective is a parabola, so if that $t$ lies outside $[0, 1]$, the nearer end is best.


# %% tags=["answer"]
def segment_weights(a, b, u):
    """Return the weights of a and of b for their mix that is nearest to u."""
    t = np.clip((u - a) @ (b - a) / ((b - a) @ (b - a)), 0, 1)
    return np.array([1 - t, t])


check("2.1", segment_weights)

# %% [markdown]
# ### Exercise 2.2: the whole B-step in CVXPY
#
# Solve for all the coefficients in one CVXPY problem, without `b_step` or `solve`. A variable can
# be a matrix, and `cp.sum` takes an `axis`.


# %% tags=["starter"]
def coefficients(X, Z):
    """Return the optimal W, with a row for each sample and a column for each archetype."""
    ...  # Your code goes here.


check("2.2", coefficients)

# %% [markdown] tags=["answer"]
# No term and no constraint involves two rows of $W$, so minimising the sum minimises each row's
# distance.


# %% tags=["answer"]
def coefficients(X, Z):
    """Return the optimal W, with a row for each sample and a column for each archetype."""
    W = cp.Variable((len(X), len(Z)))
    simplex = [W >= 0, cp.sum(W, axis=1) == 1]
    cp.Problem(cp.Minimize(cp.sum_squares(X - W @ Z)), simplex).solve(solver="CLARABEL")
    return W.value


check("2.2", coefficients)

# %% [markdown]
# ### Exercise 2.3: are the weights unique?
#
# The nearest point is unique, because the hull is convex. Take the four points $(0, 0)$, $(1, 0)$,
# $(1, 1)$ and $(0, 1)$, in that order, and the target $(0.25, 0.5)$. Find two different vectors of
# weights that are both optimal.

# %% tags=["starter"]
two_mixes = ...  # A list of two lists, with four weights in each.

check("2.3", two_mixes)

# %% [markdown] tags=["answer"]
# The target lies in two different triangles of corners, and each gives a mix. Weights are sure to
# be unique only if no point lies in the flat through the others, and in $d$ dimensions that allows
# at most $d + 1$ points. So compare two solvers by their nearest points or their objectives, and
# not by their weights.

# %% tags=["answer"]
two_mixes = [[0.5, 0, 0.25, 0.25], [0.25, 0.25, 0, 0.5]]

check("2.3", two_mixes)
