# %% [markdown]
# # 3. The A-step: completing the square
#
# Now hold the coefficients $W$ still, and move one archetype $z_l$ to its best place. This is an
# *A-step*. Take away from each sample what the other archetypes contribute to its mix, and call the
# remainder $r_i = x_i - \sum_{s \ne l} W_{is} z_s$. The objective is then
#
# $$
# \frac1n \sum_i \lVert r_i - W_{il} z_l \rVert^2
# = \Big(\frac1n \sum_i W_{il}^2\Big) \lVert z_l \rVert^2
# - 2 z_l \cdot \Big(\frac1n \sum_i W_{il} r_i \Big) + \text{constant},
# $$
#
# where the constant does not depend on $z_l$. Completing the square turns all $n$ terms into a
# single distance:
#
# $$
# \Big(\frac1n \sum_i W_{il}^2\Big) \lVert u - z_l \rVert^2 + \text{constant},
# \qquad u = \frac{\sum_i W_{il} r_i}{\sum_i W_{il}^2} .
# $$
#
# The archetype would be best placed at $u$, but it must stay in the hull of the data. So it goes to
# the point of that hull which is nearest to $u$. That is the simplex QP again, with the roles
# changed: the points are now the samples, and there is one target. Its weights $c$ are row $l$ of
# the matrix $C$ of lesson 1.
#
# We try this on 40 samples from the unit disk, starting from a small triangle.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import SimplexQP, a_step, b_step, iter_steps, solve, theory
from aa_cvx.course import check
from aa_cvx.plots import plot_step

X = theory.sample_disk(n=40, random_state=7)
Z = theory.regular_polygon(k=3, radius=0.72)
W = solve(b_step(X, Z), backend="clarabel").weights

remainders = X - W[:, 1:] @ Z[1:]  # We move archetype 0.
u = W[:, 0] @ remainders / (W[:, 0] @ W[:, 0])

c = cp.Variable(len(X))
simplex = [c >= 0, cp.sum(c) == 1]
cp.Problem(cp.Minimize(cp.sum_squares(u - X.T @ c)), simplex).solve(solver="CLARABEL")
moved = X.T @ c.value
print("It starts at", Z[0], "aims for", u.round(3), "and gets to", moved.round(3))

# %% [markdown]
# To check the algebra, we give CVXPY the objective as it was before we completed the square.

# %%
errors = remainders - cp.outer(W[:, 0], X.T @ c)
cp.Problem(cp.Minimize(cp.sum_squares(errors)), simplex).solve(solver="CLARABEL")
print("the same place:", np.allclose(X.T @ c.value, moved, atol=1e-4))

# %% [markdown]
# ## Two small matrices, M and Q
#
# The formula for $u$ seems to need a pass over all the samples for each archetype. But the samples
# enter it only through two small matrices:
#
# $$
# M = \frac1n W^\top X \quad (k \times d), \qquad Q = \frac1n W^\top W \quad (k \times k).
# $$
#
# Write $M_l$ and $Q_l$ for their rows. The denominator of $u$, divided by $n$, is $Q_{ll}$. Its
# numerator, divided by $n$, is $M_l - \sum_{s \ne l} Q_{ls} z_s$. If we extend that sum to all $s$,
# it becomes $Q_l Z$, and we must add $Q_{ll} z_l$ back. This gives the formula that the next
# lessons use:
#
# $$
# u = z_l + \frac{M_l - Q_l Z}{Q_{ll}} .
# $$
#
# One pass over the data now serves all $k$ A-steps. The library's `a_step` poses its QP this way.

# %%
M, Q = W.T @ X / len(X), W.T @ W / len(X)
print("from the remainders:", u.round(3))
print("from M and Q:       ", (Z[0] + (M[0] - Q[0] @ Z) / Q[0, 0]).round(3))
print("from the library:   ", a_step(X, Z, W, index=0).targets[0].round(3))

# %% [markdown]
# ## One iteration
#
# An *iteration* is a B-step followed by an A-step for each archetype. The archetypes move one after
# another, and each sees the new places of those before it. `iter_steps` runs the library's own loop
# and pauses after every step. We give it our triangle as `init`, and turn off its shortcuts with
# `accelerate=False`.

# %%
steps = iter_steps(X, n_archetypes=3, init=Z, accelerate=False)
figure, axes = plt.subplots(1, 4, figsize=(10, 3.3), sharex=True, sharey=True, layout="constrained")
for ax in axes:
    plot_step(X, next(steps), ax=ax, working_set=False)  # That hides a detail of lesson 8.
figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=6)
plt.show()

# %% [markdown]
# The samples that the B-step leaves outside the triangle pull each target, the star, outwards. If
# the star lies inside the data's hull, the archetype moves onto it. Otherwise the hull stops it.

# %% [markdown]
# ## Exercises
#
# ### Exercise 3.1: data that does not fit in memory
#
# Suppose that the rows arrive in blocks of different sizes, and that you can never hold two blocks
# at once. Compute $M$ and $Q$ in one pass.


# %% tags=["starter"]
def summaries(blocks):
    """Return M and Q. Each block is a pair (X, W), with some rows and their coefficients."""
    ...  # Your code goes here.


check("3.1", summaries)

# %% [markdown] tags=["answer"]
# Both matrices are sums over the rows, so we add up the blocks' sums and divide once at the end.
# This is how the library fits tables that are larger than memory.


# %% tags=["answer"]
def summaries(blocks):
    """Return M and Q. Each block is a pair (X, W), with some rows and their coefficients."""
    M, Q, n = 0, 0, 0
    for X, W in blocks:
        M, Q, n = M + W.T @ X, Q + W.T @ W, n + len(X)
    return M / n, Q / n


check("3.1", summaries)

# %% [markdown]
# ### Exercise 3.2: all the A-steps
#
# Move archetype 0, then archetype 1, and so on. You may project onto the data's hull with CVXPY, or
# with `solve(SimplexQP(points, target)).weights`, which has one row.


# %% tags=["starter"]
def a_steps(X, W, Z):
    """Return the archetypes after one A-step for each, in their order."""
    ...  # Your code goes here.


check("3.2", a_steps)

# %% [markdown] tags=["answer"]
# $M$ and $Q$ stay the same throughout, because $W$ does. $Z$ changes after every step, and the next
# target must use it. If all the archetypes moved at once from the old $Z$, the objective could
# rise.


# %% tags=["answer"]
def a_steps(X, W, Z):
    """Return the archetypes after one A-step for each, in their order."""
    M, Q, Z = W.T @ X / len(X), W.T @ W / len(X), Z.copy()
    for index in range(len(Z)):
        target = Z[index] + (M[index] - Q[index] @ Z) / Q[index, index]
        Z[index] = solve(SimplexQP(X, target)).weights[0] @ X
    return Z


check("3.2", a_steps)
