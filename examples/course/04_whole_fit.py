# ruff: noqa: E402
# %% [markdown]
# # 4. A whole fit in plain CVXPY
#
# Alternate the two steps until the objective stops falling. Each step minimises the objective
# over its own variables, so it can never rise. This is all of archetypal analysis:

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
    """Return the archetypes and their objective."""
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
            Z[index] = nearest_mixes(X, target[None])[0] @ X
    raise RuntimeError("The objective is still falling; raise max_iter.")


# %% [markdown]
# With `accelerate=False` the library takes exactly these steps, so from the same start it should
# end in the same place. `bottleneck_distance` compares two sets of archetypes whatever their order,
# and `verify` checks, for archetypes from any source, that no step could improve them.

# %%
import matplotlib.pyplot as plt

from aa_cvx import ArchetypalAnalysis, iter_steps, theory, verify
from aa_cvx.plots import animate_steps

X = theory.sample_disk(60, 1)
start = 0.3 * theory.regular_polygon(3)
Z, objective = fit(X, start)
model = ArchetypalAnalysis(3, init=start, accelerate=False).fit(X)

print(f"ours {objective:.6f}, the library's {model.objective_:.6f}")
assert np.isclose(objective, model.objective_, rtol=1e-5)
assert theory.bottleneck_distance(Z, model.archetypes_) < 1e-2
print("verified:", verify(X, Z).ok, "  and the start:", verify(X, start).ok)

# %% [markdown]
# The library adds speed, a search for a good start and a stopping rule that is a proof (lesson 7).
# Here are its first plain iterations, saved as `fit.gif` in the current folder.

# %%
steps = iter_steps(X, 3, init=start, accelerate=False)
animation = animate_steps(X, steps, max_frames=12)
animation.save("fit.gif", writer="pillow", dpi=80)
plt.close()

# %% [markdown]
# ## Exercise
#
# Every step is solved exactly. Is the result the best triangle?
#
# ### Answer
#
# Not always. No single step can improve it, but the joint problem is not convex, and another start
# may end lower. That is why `n_init` defaults to several starts.

# %%
ends = [
    ArchetypalAnalysis(3, init=first, backend="active-set").fit(X).objective_
    for first in (start, -start, start[:, ::-1], -start[:, ::-1])
]
print("four starts end at", np.round(ends, 4))
