# %% [markdown]
# # 5. The variance penalty
#
# Archetypes are drawn to the edge of the data, so a few far samples decide where they go. The
# paper's remedy is to add a *penalty* to the objective, which charges for the archetypes' spread:
#
# $$
# \frac1n \sum_i \mathrm{dist}^2\big(x_i, \mathrm{co}(Z)\big) + \alpha V(Z),
# \qquad V(Z) = \frac1k \sum_l \lVert z_l - \bar z \rVert^2 .
# $$
#
# Here $\bar z$ is the mean of the archetypes, so $V(Z)$ is their variance. The number
# $\alpha \ge 0$ says how much it counts. Both terms are squared lengths, so $\alpha$ has no unit.
#
# `alpha_path` fits a list of values of $\alpha$, and starts each fit from the one before.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import ArchetypalAnalysis, a_step, b_step, solve, theory
from aa_cvx.course import check, explore

X = theory.sample_normal(n=500, random_state=0)
path = theory.alpha_path(X, n_archetypes=3, alphas=[0, 0.03, 0.2, 1, 5], random_state=0)

_, ax = plt.subplots(figsize=(6, 4.2), layout="constrained")
ax.scatter(*X.T, s=6, color="silver", label="samples")
for alpha, Z in zip(path.alphas, path.archetypes, strict=True):
    ax.plot(*np.vstack([Z, Z[0]]).T, label=f"α = {alpha:g}")
ax.set(aspect="equal", title="The archetypes' hull for five penalties")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()

# %% [markdown]
# As $\alpha$ grows, the archetypes gather at the data's mean and stop being extremes. So keep it
# small when you want to interpret them.
#
# ## What changes in the steps
#
# The B-step does not change, because the penalty has no $W$ in it. For the A-step, let $H$ be the
# $k \times k$ identity matrix with $1/k$ subtracted from every entry. The rows of $HZ$ are then
# $z_l - \bar z$, and $V(Z) = \frac1k \lVert HZ \rVert^2$.
#
# In lesson 3, the part of the objective that is quadratic in $Z$ was $\frac1n \lVert WZ \rVert^2$,
# and it gave us $Q = \frac1n W^\top W$. The penalty is a term of the same form. It adds
# $\frac\alpha k H^\top H$ to $Q$, and $H^\top H = H$. It has no linear part, so $M$ stays as it
# was, and so does the formula for the target:
#
# $$
# M = \frac1n W^\top X, \qquad Q = \frac1n W^\top W + \frac\alpha k H,
# \qquad u = z_l + \frac{M_l - Q_l Z}{Q_{ll}} .
# $$
#
# The target is where the archetype would go if the data's hull did not stop it. So we can check the
# formula by letting CVXPY minimise the penalised objective over one unconstrained archetype.

# %%
alpha, k, n = 1.0, 3, len(X)
Z = theory.regular_polygon(k, radius=4)
W = solve(b_step(X, Z)).weights
H = np.eye(k) - 1 / k
M, Q = W.T @ X / n, W.T @ W / n + alpha / k * H
u = Z[0] + (M[0] - Q[0] @ Z) / Q[0, 0]

z = cp.Variable((1, 2))
trial = cp.vstack([z, Z[1:]])
total = cp.sum_squares(X - W @ trial) / n + alpha / k * cp.sum_squares(H @ trial)
cp.Problem(cp.Minimize(total)).solve(solver="CLARABEL")

print("from the formula:", u.round(3))
print("from CVXPY:      ", z.value[0].round(3))
print("from the library:", a_step(X, Z, W, index=0, alpha=alpha).targets[0].round(3))

# %% [markdown] tags=["notebook"]
# In a running notebook, the next cell lets you move $\alpha$ and $k$ yourself. Step through the
# fit, and see from which $\alpha$ on the stars stay inside the data's hull.

# %% tags=["notebook", "raises-exception"]
explore(X[:100], alpha=0.1)

# %% [markdown]
# ## Exercises
#
# ### Exercise 5.1: the variance of the archetypes
#
# Compute $V(Z)$ with the matrix $H$, for any number of archetypes.


# %% tags=["starter"]
def spread(Z):
    """Return V(Z)."""
    ...  # Your code goes here.


check("5.1", spread)

# %% [markdown] tags=["answer"]
# Multiplying by $H$ subtracts the mean row. The divisor is $k$, and not the $k - 1$ of a sample's
# variance.


# %% tags=["answer"]
def spread(Z):
    """Return V(Z)."""
    H = np.eye(len(Z)) - 1 / len(Z)
    return np.square(H @ Z).sum() / len(Z)


check("5.1", spread)

# %% [markdown]
# ### Exercise 5.2: a triangle of a given size
#
# Find the $\alpha$ between 0.01 and 10 at which three archetypes enclose a given area, to within
# 10%. `theory.polygon_area` measures the area. You will need several fits, so give
# `ArchetypalAnalysis` the fastest backend, `backend="active-set"`.


# %% tags=["starter"]
def alpha_for_area(X, area):
    """Return the α at which the archetypes' triangle has about this area."""
    ...  # Your code goes here.


check("5.2", alpha_for_area)

# %% [markdown] tags=["answer"]
# The triangle shrinks as $\alpha$ grows, so we can keep halving the range in which the answer lies.
# That range spans three powers of ten, so we halve it on a logarithmic scale.


# %% tags=["answer"]
def alpha_for_area(X, area):
    """Return the α at which the archetypes' triangle has about this area."""
    low, high = 0.01, 10
    for _ in range(20):
        alpha = np.sqrt(low * high)
        model = ArchetypalAnalysis(3, alpha=alpha, backend="active-set", random_state=0).fit(X)
        found = theory.polygon_area(model.archetypes_)
        if abs(found / area - 1) < 0.05:
            break
        low, high = (alpha, high) if found > area else (low, alpha)
    return alpha


check("5.2", alpha_for_area)

# %% [markdown]
# ### Exercise 5.3: the mean stays inside
#
# In the picture, every triangle contains the data's mean. Suppose that a fit has ended, and that no
# archetype touches the boundary of the data's hull. Show that the mean is then a convex mix of the
# archetypes, by finding its weights from $W$ alone. Begin by asking where each archetype's target
# is.


# %% tags=["starter"]
def weights_of_the_mean(W):
    """Return the k weights that mix the archetypes to the data's mean."""
    ...  # Your code goes here.


check("5.3", weights_of_the_mean)

# %% [markdown] tags=["answer"]
# Nothing stops an archetype, so each sits on its target, and $M = QZ$. Add up the $k$ rows of this
# equation. Each row of $W$ sums to one and each column of $H$ sums to zero. That leaves
# $\bar x = \bar w^\top Z$, where $\bar x$ is the mean sample and $\bar w$ the mean row of $W$.


# %% tags=["answer"]
def weights_of_the_mean(W):
    """Return the k weights that mix the archetypes to the data's mean."""
    return W.mean(axis=0)


check("5.3", weights_of_the_mean)
