# %% [markdown]
# # 4. A whole fit in plain CVXPY
#
# We now alternate the two steps until the objective stops falling. Each step minimises the
# objective over its own variables, so it can never rise. The A-steps use the two matrices of lesson
# 3, $M = W^\top X / n$ and $Q = W^\top W / n$, which give archetype $l$ the target
# $u = z_l + (M_l - Q_l Z) / Q_{ll}$. These few lines are all of archetypal analysis:

# %%
import cvxpy as cp
import numpy as np


def nearest_mixes(points, targets):
    """Solve the simplex QP for each row of targets."""
    w = cp.Variable((len(targets), len(points)))
    distance = cp.sum_squares(targets - w @ points)
    cp.Problem(cp.Minimize(distance), [w >= 0, cp.sum(w, axis=1) == 1]).solve(solver="CLARABEL")
    return w.value


def fit(X, start, tol=1e-7, max_iter=200):
    """Return the archetypes and their objective, once it falls by less than the share tol."""
    Z, previous = start.copy(), np.inf
    for _ in range(max_iter):
        W = nearest_mixes(Z, X)  # The B-step.
        objective = np.square(X - W @ Z).sum() / len(X)
        if previous - objective <= tol * objective:
            return Z, objective
        previous = objective
        M, Q = W.T @ X / len(X), W.T @ W / len(X)
        for index in range(len(Z)):  # The A-steps.
            target = Z[index] + (M[index] - Q[index] @ Z) / Q[index, index]
            Z[index] = nearest_mixes(X, np.array([target]))[0] @ X
    raise RuntimeError("The objective is still falling; raise max_iter.")


# %% [markdown]
# With `accelerate=False` the library takes exactly these steps. So from the same *start*, the
# archetypes that we begin with, it should end with the same objective.

# %%
from aa_cvx import ArchetypalAnalysis, iter_steps, theory, verify
from aa_cvx.course import check, explore
from aa_cvx.plots import animate_steps

X = theory.sample_disk(n=60, random_state=1)
start = theory.regular_polygon(k=3, radius=0.3)
Z, objective = fit(X, start)
model = ArchetypalAnalysis(n_archetypes=3, init=start, accelerate=False).fit(X)
print(f"our objective: {objective:.6f}")
print(f"the library's: {model.objective_:.6f}")

# %% [markdown]
# Here is the library's own loop, printed from its source. It has the same shape as ours. Its B-step
# returns $M$ and $Q$ as one object, the `quadratic`, and it stops on a proof instead of a small
# fall. The `yield`s let us watch it below. All that makes the default fit fast is wrapped around
# `iterate` from outside.

# %%
import inspect

from aa_cvx.fitting import loop

for function in loop.descend, loop.iterate, loop.move_archetypes:
    print(inspect.getsource(function))

# %% [markdown]
# ## Checking a fit
#
# `verify` takes archetypes from any source, and bounds how much each step could still lower the
# objective. It gives each such *gain* as a share of the objective. Our result passes:

# %%
verify(X, Z)

# %% [markdown]
# The start does not pass, and the table says which steps could improve it.

# %%
verify(X, start)

# %% [markdown]
# ## Watching a fit
#
# Here are the first three iterations, with one picture for each step.

# %% tags=["notebook"]
steps = iter_steps(X, n_archetypes=3, init=start, accelerate=False)
animate_steps(X, steps, max_frames=12, working_set=False)

# %% tags=["script"]
import matplotlib.pyplot as plt

steps = iter_steps(X, n_archetypes=3, init=start, accelerate=False)
animation = animate_steps(X, steps, max_frames=12, working_set=False)
plt.show()

# %% [markdown] tags=["notebook"]
# In a running notebook, the next cell gives you sliders. Move *step* to walk through a fit, and
# change $k$ to start another. The slider $\alpha$ draws the archetypes together. Leave it at
# zero until lesson 5 explains it.

# %% tags=["notebook", "raises-exception"]
explore(X)

# %% [markdown]
# ## Local optima
#
# Every step is solved exactly, and no single step can improve the result. Even so, it need not be
# the best triangle. The whole problem is not convex, so another start may end lower. Each such end
# is called a *local optimum*.

# %%
for name, first in {"our start": start, "its mirror image": -start}.items():
    ending = ArchetypalAnalysis(n_archetypes=3, init=first).fit(X).objective_
    print(f"{name} ends at {ending:.4f}")

# %% [markdown]
# That is why the library tries several starts unless you give it one.

# %% [markdown]
# ## Exercises
#
# ### Exercise 4.1: a start that is spread out
#
# Archetypes end at the edge of the data, so it helps to start there. Choose the sample that is
# farthest from the data's mean. Then keep adding the sample whose distance from the nearest chosen
# one is largest.


# %% tags=["starter"]
def furthest_first(X, k):
    """Return k rows of X, in the order in which they were chosen."""
    ...  # Your code goes here.


check("4.1", furthest_first)

# %% [markdown] tags=["answer"]
# This rule spreads the start well, but it also picks any outlier first. The library's default draws
# rows at random instead, with a chance that grows with their distance from the hull of those
# chosen.


# %% tags=["answer"]
def furthest_first(X, k):
    """Return k rows of X, in the order in which they were chosen."""
    rows = [np.linalg.norm(X - X.mean(axis=0), axis=1).argmax()]
    while len(rows) < k:
        distances = [np.linalg.norm(X - X[row], axis=1) for row in rows]
        rows.append(np.min(distances, axis=0).argmax())
    return X[rows]


check("4.1", furthest_first)

# %% [markdown]
# ### Exercise 4.2: the best of several starts
#
# Given a list of starts, return the best archetypes that any of them leads to. You may use our
# `fit` or the library.


# %% tags=["starter"]
def best_of(X, starts):
    """Return the fitted archetypes with the lowest objective."""
    ...  # Your code goes here.


check("4.2", best_of)

# %% [markdown] tags=["answer"]
# We must compare the fits at their ends, because the start with the lowest objective need not lead
# to the best one.


# %% tags=["answer"]
def best_of(X, starts):
    """Return the fitted archetypes with the lowest objective."""
    models = [ArchetypalAnalysis(len(start), init=start).fit(X) for start in starts]
    return min(models, key=lambda model: model.objective_).archetypes_


check("4.2", best_of)
