# %% [markdown]
# # 5. The variance penalty
#
# Archetypes are drawn to the edge of the data, so a few far samples decide where they go. The
# paper's remedy is to charge for their spread:
#
# $$
# \frac1n \sum_i d^2\big(x_i, \mathrm{co}(Z)\big) + \alpha V(Z),
# \qquad V(Z) = \frac1k \sum_l \lVert z_l - \bar z \rVert^2 .
# $$
#
# Both terms are squared lengths, so $\alpha$ has no unit. `alpha_path` fits a list of values, each
# starting from the last.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import a_step, b_step, solve, theory

X = theory.sample_normal(500, 0)
path = theory.alpha_path(X, 3, [0, 0.03, 0.2, 1, 5], random_state=0)

_, ax = plt.subplots(figsize=(5.6, 4.2), layout="constrained")
ax.scatter(*X.T, s=6, color="silver")
for alpha, Z in zip(path.alphas, path.archetypes, strict=True):
    ax.plot(*Z[[0, 1, 2, 0]].T, label=f"α = {alpha:g}")
ax.set_aspect("equal")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()

# %% [markdown]
# The B-step does not change, because the penalty has no $W$ in it. For the A-step, note that
# $V(Z) = \frac1k \mathrm{tr}(Z^\top H Z)$, where $H = I - \frac1k 11^\top$ subtracts the mean.
# That is one more quadratic in $Z$, so the formula of lesson 3 stands, with a larger $Q$:
#
# $$
# Q = \frac1n W^\top W + \frac\alpha k H, \qquad u = z_l + \frac{M_l - Q_l Z}{Q_{ll}} .
# $$
#
# We check $u$ by letting CVXPY minimise the penalised objective over one free archetype.

# %%
alpha, k, n = 1.0, 3, len(X)
Z = 4 * theory.regular_polygon(k)
W = solve(b_step(X, Z), backend="active-set").weights
H = np.eye(k) - 1 / k
M, Q = W.T @ X / n, W.T @ W / n + alpha / k * H
u = Z[0] + (M[0] - Q[0] @ Z) / Q[0, 0]

z = cp.Variable((1, 2))
trial = cp.vstack([z, Z[1:]])
total = cp.sum_squares(X - W @ trial) / n + alpha / k * cp.sum_squares(H @ trial)
cp.Problem(cp.Minimize(total)).solve(solver="CLARABEL")
print("the formula:", u.round(3), " CVXPY:", z.value[0].round(3))
assert np.allclose(u, z.value, atol=1e-5)
assert np.allclose(u, a_step(X, Z, W, 0, alpha=alpha).targets)

# %% [markdown]
# The price is meaning: as $\alpha$ grows, the archetypes gather at the mean and stop being
# extremes. Keep it small when you want to interpret them.
#
# ## Exercise
#
# Show that when no archetype touches the boundary of the data's hull, the data's mean lies in the
# archetypes' hull.
#
# ### Answer
#
# Then every archetype sits on its target, so $M = QZ$. Add up the $k$ rows of this equation. Each
# row of $W$ sums to one and each column of $H$ to zero, which leaves $\bar x = \bar w^\top Z$, with
# $\bar w$ the mean row of $W$. That is a convex mix of the archetypes.

# %%
Z = path.archetypes[3]
mean_weights = solve(b_step(X, Z), backend="active-set").weights.mean(axis=0)
print("the mean is that mix:", np.allclose(mean_weights @ Z, X.mean(axis=0), atol=0.01))
