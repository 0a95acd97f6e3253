# %% [markdown]
# # 7. KKT conditions, and the gap
#
# A solver says "optimal". How would you check? Moving a little weight from point $i$ to point $j$
# changes $f$ at the rate $g_j - g_i$. So at a minimiser, every point that has weight must have the
# smallest gradient entry.
#
# These are the Karush–Kuhn–Tucker conditions. With multipliers $\lambda$ for $w \ge 0$ and $\nu$
# for $\sum_j w_j = 1$, they ask for a feasible $w$ with
#
# $$
# g - \lambda + \nu 1 = 0, \qquad \lambda \ge 0, \qquad \lambda_j w_j = 0 .
# $$
#
# Choosing $\nu = -\min_j g_j$ and $\lambda = g + \nu$ meets the first two, whatever $w$ is. So we
# need not take the multipliers from the solver, though they do agree:

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import SimplexQP

P, u = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]]), np.array([4.0, 2.0])
qp = SimplexQP(P, u)
problem, variable = qp.to_cvxpy()
problem.solve(solver="CLARABEL")

w = variable.value[0]
g = 2 * P @ (P.T @ w - u)
print("λ from g:    ", (g - g.min()).round(3))
print("λ from CVXPY:", problem.constraints[0].dual_value[0].round(3))

# %% [markdown]
# What is left of the third condition is one number, the *gap*:
#
# $$
# \mathrm{gap}(w) = \sum_j \lambda_j w_j = g \cdot w - \min_j g_j .
# $$
#
# It also bounds the error. A convex function lies above its tangent, so
# $f(w^\star) \ge f(w) + g \cdot (w^\star - w)$, and over the simplex $g \cdot w^\star$ is at least
# $\min_j g_j$. Hence $f(w) - f(w^\star) \le \mathrm{gap}(w)$, although we never knew $w^\star$.

# %%
shares = np.linspace(0.4, 1, 121)
edge = [[0, share, 1 - share] for share in shares]
errors = np.array([qp.objective(weights) - problem.value for weights in edge])
gaps = np.array([qp.certify(weights).gap[0] for weights in edge])
assert (errors <= gaps + 1e-7).all()

_, ax = plt.subplots(figsize=(5.6, 3.2), layout="constrained")
ax.plot(shares, gaps, label="gap")
ax.plot(shares, errors, label="true error")
ax.set_xlabel("weight on point 1, with the rest on point 2")
ax.legend(frameon=False)
plt.show()

# %% [markdown]
# Near the minimiser the error is quadratic and the gap linear, so the gap is cautious. `qp.kkt`
# lays the conditions out point by point. Here it rejects a near miss:

# %%
print(qp.kkt([0, 0.7, 0.3]))

# %% [markdown]
# A whole fit is *certified* when these bounds show that neither the B-step nor any A-step could
# lower the objective by more than `tol` times its value. That is optimality for each block, not a
# global optimum.
#
# ## Exercise
#
# Find weights with a gap of zero that are not a solution.
#
# ### Answer
#
# Leave the simplex. These weights reach the target exactly, so $g = 0$. The bound assumed a
# feasible $w$, and a certificate has to check that as well.

# %%
certificate = qp.certify([-0.5, 1, 0.5])
print(f"gap {certificate.gap[0]:.3f}, infeasibility {certificate.infeasibility}: {certificate.ok}")
