# %% [markdown]
# # 3. The A-step: completing the square
#
# Now hold the coefficients $W$ still, and move one archetype $z_l$. Take away from each sample
# what the other archetypes supply, which leaves $\xi_i = x_i - \sum_{s \ne l} W_{is} z_s$. Then
#
# $$
# \frac1n \sum_i \lVert \xi_i - W_{il} z_l \rVert^2
# = Q_{ll} \lVert z_l \rVert^2 - 2 \Big\langle z_l, \frac1n \sum_i W_{il} \xi_i \Big\rangle
# + \text{const}, \qquad Q_{ll} = \frac1n \sum_i W_{il}^2 .
# $$
#
# Completing the square turns all $n$ terms into a single distance:
#
# $$
# Q_{ll} \lVert u - z_l \rVert^2 + \text{const},
# \qquad u = \frac{\sum_i W_{il} \xi_i}{\sum_i W_{il}^2} .
# $$
#
# The archetype wants to be at $u$, but must stay in the hull of the data. That is the simplex QP
# again, with the roles changed: the points are now the samples, and there is one target.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import a_step, b_step, iter_steps, solve, theory
from aa_cvx.plots import plot_step

X = theory.sample_disk(40, 3)
Z = 0.75 * theory.regular_polygon(3)
W = solve(b_step(X, Z), backend="clarabel").weights

xi = X - W[:, 1:] @ Z[1:]
u = W[:, 0] @ xi / (W[:, 0] @ W[:, 0])

c = cp.Variable(len(X))
simplex = [c >= 0, cp.sum(c) == 1]
cp.Problem(cp.Minimize(cp.sum_squares(u - X.T @ c)), simplex).solve(solver="CLARABEL")
moved = X.T @ c.value
print("from", Z[0], "towards", u.round(3), "to", moved.round(3))
assert np.allclose(u, a_step(X, Z, W, index=0).targets)

# %% [markdown]
# To check the algebra, hand CVXPY the objective as it was before we completed the square.

# %%
residuals = xi - cp.outer(W[:, 0], X.T @ c)
cp.Problem(cp.Minimize(cp.sum_squares(residuals)), simplex).solve(solver="CLARABEL")
print("the same place:", np.allclose(X.T @ c.value, moved, atol=1e-4))

# %% [markdown]
# `iter_steps` runs the library's own loop and pauses after every subproblem. The archetypes move
# one after another, each seeing the others' new places (Gauss–Seidel). The samples that are left
# outside pull the target, the star, outwards, and the hull stops it.

# %%
steps = iter_steps(X, 3, init=Z, accelerate=False, backend="active-set")
_, axes = plt.subplots(1, 4, figsize=(10, 3), sharex=True, sharey=True, layout="constrained")
for ax, step in zip(axes, steps, strict=False):
    plot_step(X, step, ax=ax)
plt.show()

# %% [markdown]
# ## Exercise
#
# Write $u$ with only the small matrices $M = W^\top X / n$ and $Q = W^\top W / n$. Why does it
# matter?
#
# ### Answer
#
# We have $\frac1n \sum_i W_{il} \xi_i = M_l - \sum_{s \ne l} Q_{ls} z_s$, so
# $u = z_l + (M_l - Q_l Z) / Q_{ll}$. One pass over the data then gives the targets of all $k$
# A-steps, and the data need not fit in memory.

# %%
M, Q = W.T @ X / len(X), W.T @ W / len(X)
print("the same target:", np.allclose(Z[0] + (M[0] - Q[0] @ Z) / Q[0, 0], u))
