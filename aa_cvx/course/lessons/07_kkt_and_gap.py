# %% [markdown]
# # 7. KKT conditions, and the duality gap
#
# A solver says that its answer is optimal. How would you check? As in lesson 6, the objective is
# $f(w) = \lVert u - P^\top w \rVert^2$, and its gradient is $g = 2P(P^\top w - u)$.
#
# Moving a little weight from point $i$ to point $j$ changes $f$ at the rate $g_j - g_i$. At the
# minimum, no such move may help. So every point that has weight must have the smallest entry of the
# gradient.
#
# ## The KKT conditions
#
# The Karush–Kuhn–Tucker (KKT) conditions say the same in the general language of optimisation. They
# give each constraint a *multiplier*, a number that measures how hard the constraint pushes back
# against the gradient. We write $\lambda_j$ for the multiplier of $w_j \ge 0$, and $\nu$ for that
# of $\sum_j w_j = 1$. Feasible weights are optimal exactly when there are multipliers such that,
# for every $j$,
#
# $$
# g_j - \lambda_j + \nu = 0, \qquad \lambda_j \ge 0, \qquad \lambda_j w_j = 0 .
# $$
#
# The constraint $w_j \ge 0$ is *active* when it holds with equality, that is, when $w_j = 0$. Note
# that this is when point $j$ is *not* used. The third condition, called *complementarity*, says
# that only an active constraint may push back.
#
# The choice $\nu = -\min_j g_j$ and $\lambda_j = g_j + \nu$ meets the first two conditions,
# whatever $w$ is. So we need not take the multipliers from the solver. At the minimum they do agree
# with the solver's, which CVXPY calls *dual values*.

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import ArchetypalAnalysis, SimplexQP, theory
from aa_cvx.course import check

P, u = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]]), np.array([4.0, 2.0])
qp = SimplexQP(points=P, targets=u)
problem, variable = qp.to_cvxpy()
problem.solve(solver="CLARABEL")

w = variable.value[0]  # There is one row of weights for each target.
g = 2 * P @ (P.T @ w - u)
print("w:           ", np.abs(w).round(3))
print("λ from g:    ", (g - g.min()).round(3))
print("λ from CVXPY:", problem.constraints[0].dual_value[0].round(3))

# %% [markdown]
# ## The duality gap
#
# Only complementarity is left to check. None of the products $\lambda_j w_j$ is negative, so we can
# add them up to one number, the *duality gap*, or *gap* for short:
#
# $$
# \mathrm{gap}(w) = \sum_j \lambda_j w_j = g \cdot w - \min_j g_j .
# $$
#
# The gap also bounds the error. Let $w^\star$ be the best weights. A convex function lies above its
# tangent, so $f(w^\star) \ge f(w) + g \cdot (w^\star - w)$. And $g \cdot w^\star$ is an average of
# the entries of $g$, so it is at least $\min_j g_j$. Together these give
#
# $$
# f(w) - \mathrm{gap}(w) \le f(w^\star) \le f(w).
# $$
#
# We have trapped the minimum without knowing $w^\star$. A lower bound that comes from multipliers
# is called a *dual* bound, and the gap is named for its distance from $f(w)$. Let us compare the
# gap with the true error along one edge of the triangle.

# %%
shares = np.linspace(0.4, 1, 121)
edge = [[0, share, 1 - share] for share in shares]
errors = [qp.objective(weights) - problem.value for weights in edge]
gaps = [qp.certify(weights).gap[0] for weights in edge]

_, ax = plt.subplots(figsize=(5.6, 3.2), layout="constrained")
ax.plot(shares, gaps, label="duality gap")
ax.plot(shares, errors, label="true error")
ax.set(xlabel="weight on point 1, with the rest on point 2", ylabel="squared distance")
ax.legend(frameon=False)
plt.show()

# %% [markdown]
# Near the minimum the error is quadratic and the gap is linear, so the gap is a cautious bound.
#
# ## The relative gap
#
# The gap is a squared length. If we measured the same data in millimetres instead of metres, it
# would be a million times larger, so no fixed limit on it would make sense. The *relative gap* is
# the gap divided by the problem's *scale*, $r(r + D)$. Here $r$ is the largest distance of a point
# from the points' mean, and $D$ is the target's distance from that mean. The scale is a squared
# length too, so the relative gap has no unit.

# %%
near_miss = np.array([0, 0.7, 0.3])
certificate = qp.certify(near_miss)
print(f"gap {certificate.gap[0]:.2f}, scale {qp.scale[0]:.2f}")
print(f"relative gap {certificate.relative_gap:.4f}")

# %% [markdown]
# A *certificate* accepts weights when their infeasibility and their relative gap are both within
# small limits. `qp.kkt` lays out the conditions point by point. In this near miss, point 2 has both
# a weight and a positive multiplier, and their product is the whole gap.

# %%
qp.kkt(near_miss)

# %% [markdown]
# ## The certificate of a whole fit
#
# Every step of a fit is a simplex QP, so each has a gap. A fit is *certified* when these gaps show
# that neither the B-step nor any A-step could lower the objective by more than a tiny share, `tol`.
# The library stops only then. As lesson 4 showed, another start may still end lower.

# %%
X = theory.sample_disk(n=60, random_state=1)
model = ArchetypalAnalysis(n_archetypes=3, random_state=0).fit(X)
model.certificate_

# %% [markdown]
# ## Exercises
#
# ### Exercise 7.1: the gap
#
# Compute the duality gap with NumPy alone.


# %% tags=["starter"]
def duality_gap(P, u, w):
    """Return the duality gap of the weights w."""
    ...  # Your code goes here.


check("7.1", duality_gap)

# %% [markdown] tags=["answer"]
# It takes two products with $P$, so checking an answer costs as much as one step of projected
# gradient.


# %% tags=["answer"]
def duality_gap(P, u, w):
    """Return the duality gap of the weights w."""
    g = 2 * P @ (P.T @ w - u)
    return g @ w - g.min()


check("7.1", duality_gap)

# %% [markdown]
# ### Exercise 7.2: a false proof
#
# For the `P` and `u` of this lesson, find three weights whose gap is zero, although they are not a
# solution. Which assumption did the bound make?

# %% tags=["starter"]
weights = ...  # A list of three numbers.

check("7.2", weights)

# %% [markdown] tags=["answer"]
# The bound assumed that $w$ is feasible. These weights leave the simplex and reach the target
# exactly, so the whole gradient is zero. A certificate must therefore check feasibility as well.

# %% tags=["answer"]
weights = [-0.5, 1, 0.5]

check("7.2", weights)

# %% [markdown]
# ### Exercise 7.3: a certificate of your own
#
# Write a test that proves that $w$ is feasible and that $f(w)$ is within `limit` of the minimum.
# Forgive an infeasibility of up to `1e-8`.


# %% tags=["starter"]
def is_certified(P, u, w, limit):
    """Return True if w is feasible and its duality gap is at most limit."""
    ...  # Your code goes here.


check("7.3", is_certified)

# %% [markdown] tags=["answer"]
# The test uses only the problem's data and the weights. So it works for any solver, and a bug in
# that solver cannot fool it.


# %% tags=["answer"]
def is_certified(P, u, w, limit):
    """Return True if w is feasible and its duality gap is at most limit."""
    is_feasible = w.min() >= -1e-8 and abs(w.sum() - 1) <= 1e-8
    return is_feasible and duality_gap(P, u, w) <= limit


check("7.3", is_certified)
