# %% [markdown]
# # 10. Modelling with rules
#
# We often know something about the answer. A recipe must meet a legal limit, or a sample cannot
# contain some ingredient. Because both steps are written in CVXPY, we can add such knowledge to
# them as *rules*. A rule is either a *constraint*, which must hold, or a *penalty*, which is added
# to the objective. It must be convex, so that every step is still a convex problem and can be
# certified.
#
# Our data is the alcohol and the colour intensity of 178 Italian wines, measured by M. Forina and
# others. It comes with scikit-learn, from the UCI Machine Learning Repository. An archetype is a
# mix of samples, so here it is a blend that we could really make. The two columns have different
# units, so we set `standardize=True`, which measures distances in standard deviations. Archetypes
# and rules stay in the data's own units.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_wine

from aa_cvx import ArchetypalAnalysis, b_step, solve
from aa_cvx.course import check

wines = load_wine(as_frame=True).data[["alcohol", "color_intensity"]]
start = np.array([[12.0, 3.0], [13.5, 10.0], [14.3, 5.0]])  # Light, dark and strong.


def fit(**rules):
    """Fit three archetypes to the wines, under some rules."""
    model = ArchetypalAnalysis(3, init=start, standardize=True, backend="clarabel", **rules)
    return model.fit(wines)


plain = fit()
plain.to_frame().round(2)

# %% [markdown]
# Rules can tell the archetypes apart by their numbers, so we give a start in the order that we
# mean. In code the light one is archetype 0, the dark one 1 and the strong one 2. Most rules need a
# backend that goes through CVXPY, and Clarabel takes the most kinds of them.
#
# ## Rules on one archetype
#
# `constraints` is a function of one archetype `a` and its number `j`. The library calls it with a
# CVXPY expression for `a`, and it returns a list of constraints. Here no archetype may have a
# colour, which is column 1, above 9. Every mix of the archetypes then meets that limit too.

# %%
capped = fit(constraints=lambda a, j: [a[1] <= 9])
capped.to_frame().round(2)

# %% [markdown]
# `penalty` takes the same arguments, and returns a cost. A constraint is a wall, whereas a penalty
# is a spring: the archetype may go anywhere, if the fit gains enough to pay for it. This one draws
# each archetype towards its start, which might be a wine that we already sell. Its factor sets the
# spring's strength.

# %%
drawn = fit(penalty=lambda a, j: 0.05 * cp.sum_squares(a - start[j]))
drawn.to_frame().round(2)

# %% [markdown]
# ## Rules across archetypes
#
# `archetype_rules` is a function of the whole matrix `Z`, so it can relate one archetype to
# another. Its list may hold both constraints and penalties. Here the dark and the strong archetype
# must have the same alcohol.

# %%
level = fit(archetype_rules=lambda Z: [Z[1, 0] == Z[2, 0]])
level.to_frame().round(2)

# %% [markdown]
# Under this rule neither archetype could change its alcohol alone, so the A-steps of lesson 3 would
# be stuck. The library therefore moves all the archetypes together, in one *shared* A-step. The fit
# still ends with a certificate, which now says that no step that obeys the rules can improve it.
# All three archetypes share the bound of that shared step.

# %%
level.certificate_

# %% [markdown]
# ## Rules on the coefficients
#
# `coefficient_rules` changes the B-step. It is a function of the coefficients `W` of some samples,
# and of an array `rows` with those samples' positions in the table. It must treat each sample on
# its own, so a limit on a column's total, for example, is refused.
#
# The first 59 wines are of one grape variety. Suppose that we know that it has nothing of the light
# archetype. A fitted model can also find coefficients for new samples, with its method
# `transform`. Those have no position in the table, and `rows` is `None`.


# %%
def first_variety_is_not_light(W, rows):
    return [] if rows is None else [W[rows < 59, 0] == 0]


known = fit(coefficient_rules=first_variety_is_not_light)
for name, model in {"without the rule": plain, "with it": known}.items():
    largest = model.coefficients_[:59, 0].max()
    print(f"{name}, their largest coefficient for the light one is {largest:z.2f}")

# %% [markdown]
# ## A linear rule is a change of points
#
# Suppose that no wine may take more than 70% of any one archetype. A wine's three coefficients $w$
# lie on the simplex, which is a triangle, and this rule cuts off its corners. What linear
# constraints leave of a simplex is called a *polytope*. Here it is a hexagon, and its corners are
# the six orders of (0.7, 0.3, 0). We make them the rows of a matrix $V$.
#
# The allowed coefficients are exactly the mixes of those corners, so $w = V^\top v$ for some
# weights $v$ on a simplex with six entries. The blend that they make is
#
# $$Z^\top w = (VZ)^\top v.$$
#
# So the B-step under the rule is the plain B-step of lesson 2, with the six points $VZ$ in place of
# the three archetypes $Z$. Let us solve that, in standard deviations as the fit does, and compare.

# %%
mixed = fit(coefficient_rules=lambda W, rows: [W <= 0.7])
X, Z = wines.to_numpy(), mixed.archetypes_
V = np.array([[7, 3, 0], [3, 7, 0], [0, 7, 3], [0, 3, 7], [3, 0, 7], [7, 0, 3]]) / 10

v = solve(b_step(X / mixed.scale_, V @ Z / mixed.scale_), backend="clarabel").weights
W = v @ V
print(f"largest coefficient: {W.max():.4f}")
print(f"largest difference from the fit's: {np.abs(W - mixed.coefficients_).max():.4f}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
triangle = np.array([[0, 0], [0.5, 0.75**0.5], [1, 0]])  # Where to draw the simplex's corners.
right.plot(*X.T, ".", color="silver", label="wines")
for ax, corners in (left, triangle), (right, Z):
    (whole,) = ax.fill(*corners.T, fill=False, linestyle="--", color="gray")
    (allowed,) = ax.fill(*(V @ corners).T, color="firebrick", alpha=0.12)
    (mixes,) = ax.plot(*(W @ corners).T, ".", color="steelblue", markersize=4)
    (points,) = ax.plot(*(V @ corners).T, "D", color="firebrick")
    for name, corner, shift in zip(
        ["light", "dark", "strong"], corners, [-12, 5, -12], strict=True
    ):
        ax.annotate(name, corner, (0, shift), textcoords="offset points", ha="center")
    ax.margins(0.08)
left.set(title="the coefficients, with the corners $V$", aspect="equal")
left.set_axis_off()
right.set(title="the blends, with the points $VZ$", xlabel="alcohol (%)", ylabel="colour intensity")
handles = [whole, allowed, points, mixes, right.lines[0]]
names = ["all mixes", "allowed mixes", "their corners", "the wines' mixes", "the wines"]
figure.legend(handles, names, loc="outside lower center", ncols=5)
plt.show()

# %% [markdown]
# Multiplying by $Z$ carries the left picture into the right one. Each wine goes to the nearest
# point of the hexagon, and no longer of the triangle.
#
# The library makes this change of points by itself. It finds $V$ from your constraints, once for
# each group of samples that have the same ones. The step is then a simplex QP again, so any backend
# can solve it, and the usual duality gap certifies it. A quadratic penalty fits in too. For
# example, $c\,\|w\|^2$ is the squared distance from $\sqrt{c}\,V^\top v$ to zero, so it adds the
# columns $\sqrt{c}\,V$ to the points and zeros to the samples. Other rules, such as a penalty on
# entropy, go to CVXPY as they are written, which is much slower.
#
# ## What rules cost
#
# A rule can only make the best fit worse, and the *explained variance* shows by how much. It is one
# minus the mean squared distance from the samples to their mixes, over the data's total variance.
# It leaves the penalties out, so we can compare it between models.

# %%
models = {"colour ≤ 9": capped, "penalty": drawn, "equal alcohol": level, "coefficients": known}
figure, axes = plt.subplots(1, 4, figsize=(10, 3.4), sharex=True, sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    ax.plot(*wines.to_numpy().T, ".", color="silver", label="wines")
    free = f"without rules ({plain.explained_variance_ratio_:.1%} explained)"
    ax.plot(*plain.archetypes_[[0, 1, 2, 0]].T, "--", color="gray", label=free)
    ax.plot(*model.archetypes_[[0, 1, 2, 0]].T, "D-", color="firebrick", label="with the rule")
    ax.set(xlabel="alcohol (%)", title=f"{name}\n{model.explained_variance_ratio_:.1%} explained")
axes[0].set_ylabel("colour intensity")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
plt.show()

# %% [markdown]
# ## Rules that cannot be used
#
# The library refuses a rule that no mix of the samples can meet. It also refuses one that is not
# convex, such as keeping the alcohol *away* from 13%. CVXPY decides that by *disciplined convex
# programming* (DCP), which accepts a constraint of the form "convex ≤ concave", or an equation that
# is linear on both sides.

# %%
for rule in lambda a, j: [a[0] >= 20], lambda a, j: [cp.abs(a[0] - 13) >= 1]:
    try:
        fit(constraints=rule)
    except ValueError as error:
        print(error)

# %% [markdown]
# ## Exercises
#
# The checks try your rules on values that they should allow or forbid. Once a rule is right, pass
# it to `fit` and see what it does to the wines.
#
# ### Exercise 10.1: limits for each archetype
#
# Every archetype must have between 12 and 14% alcohol, and archetype 0 must also have a colour of
# at most 3. Write the function for `constraints`.


# %% tags=["starter"]
def limits(a, j):
    """Return the list of constraints on archetype j, which is a = (alcohol, colour)."""
    ...  # Your code goes here.


check("10.1", limits)

# %% [markdown] tags=["answer"]
# CVXPY cannot read a chain such as `12 <= a[0] <= 14`, so each side is a constraint of its own. The
# number `j` is an ordinary integer, so an ordinary `if` can test it.


# %% tags=["answer"]
def limits(a, j):
    """Return the list of constraints on archetype j, which is a = (alcohol, colour)."""
    rules = [a[0] >= 12, a[0] <= 14]
    if j == 0:
        rules.append(a[1] <= 3)
    return rules


check("10.1", limits)

# %% [markdown]
# ### Exercise 10.2: a range of products
#
# Each archetype must have at least 0.5 more alcohol than the one before it. Also add a penalty of
# 0.01 times the difference between the largest and the smallest colour. Write the function for
# `archetype_rules`, for any number of archetypes.


# %% tags=["starter"]
def ladder(Z):
    """Return a list with the constraints on Z and the penalty."""
    ...  # Your code goes here.


check("10.2", ladder)

# %% [markdown] tags=["answer"]
# "At least 0.5 apart" is not convex, but it becomes linear once we fix the order. The penalty is
# convex, because a maximum is convex and a minimum is concave.


# %% tags=["answer"]
def ladder(Z):
    """Return a list with the constraints on Z and the penalty."""
    alcohol, colour = Z[:, 0], Z[:, 1]
    return [alcohol[1:] >= alcohol[:-1] + 0.5, 0.01 * (cp.max(colour) - cp.min(colour))]


check("10.2", ladder)

# %% [markdown]
# ### Exercise 10.3: no pure samples
#
# No coefficient of any sample, old or new, may exceed 0.8. In addition, the table's first ten rows
# must not use archetype 2 at all. Write the function for `coefficient_rules`.


# %% tags=["starter"]
def mixing(W, rows):
    """Return the list of constraints on W, whose samples are at the positions rows."""
    ...  # Your code goes here.


check("10.3", mixing)

# %% [markdown] tags=["answer"]
# `W` may hold any of the samples, in any order, so `W[:10]` would be the wrong ones. We select by
# `rows` instead, and leave that rule out for new samples.


# %% tags=["answer"]
def mixing(W, rows):
    """Return the list of constraints on W, whose samples are at the positions rows."""
    rules = [W <= 0.8]
    if rows is not None:
        rules.append(W[rows < 10, 2] == 0)
    return rules


check("10.3", mixing)
