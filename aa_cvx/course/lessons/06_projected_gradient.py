# %% [markdown]
# # 6. A solver of our own: projected gradient
#
# The simplex QP needs no solver library. We can take a step downhill, return to the nearest point
# of the simplex, and repeat. This method is called *projected gradient*.
#
# ## Projecting onto the simplex
#
# The point of the simplex nearest to a vector $v$ is its *projection* $\Pi(v)$. To find it, lower
# all the entries by the same amount $\theta$, and cut them off at zero:
#
# $$
# \Pi(v)_j = \max(v_j - \theta, 0).
# $$
#
# We must choose $\theta$ so that the result sums to one. If exactly the $r$ largest entries stay
# positive, and their sum is $s_r$, then $\theta = (s_r - 1) / r$. For any other $r$ that fraction
# is no larger. So we sort the entries, work it out for every $r$, and take the largest.

# %%
import matplotlib.pyplot as plt
import numpy as np

from aa_cvx import SimplexQP, solve
from aa_cvx.backends import GradientFlow
from aa_cvx.course import check


def project(v):
    """Return the point of the simplex that is nearest to v."""
    sums = np.cumsum(np.sort(v)[::-1])
    theta = np.max((sums - 1) / np.arange(1, len(v) + 1))
    return np.maximum(v - theta, 0)


v = np.array([0.9, 0.5, 0.1])
print(project(v))

# %% [markdown]
# The projection is itself a simplex QP, whose points are the rows of the identity matrix. So the
# library can certify our answer.

# %%
SimplexQP(points=np.eye(3), targets=v).certify(project(v))

# %% [markdown]
# ## Stepping downhill
#
# Call the objective $f(w) = \lVert u - P^\top w \rVert^2$. Its gradient is $g = 2P(P^\top w - u)$.
# When $w$ changes, $g$ changes by at most $L = 2 \lVert P \rVert_2^2$ times as much, where
# $\lVert P \rVert_2$ is the largest singular value of $P$. Therefore a step of $-g / L$ is short
# enough never to go uphill:
#
# $$
# w \leftarrow \Pi\big(w - g / L\big).
# $$

# %%
P, u = np.array([[0, 0], [3, 0.5], [0.5, 1.5]]), np.array([1.5, 2.2])
qp = SimplexQP(points=P, targets=u)
L = 2 * np.linalg.norm(P, ord=2) ** 2

w = np.array([1.0, 0.0, 0.0])
trail = [w]
for _ in range(60):
    g = 2 * P @ (P.T @ w - u)
    w = project(w - g / L)
    trail.append(w)
print("weights:", w.round(4), " certified:", qp.certify(w).ok)

# %% [markdown]
# The library's backend `projected-gradient` is this loop, with the speed-up of exercise 6.2. It is
# short enough to check by eye, so it serves as the *reference solver*, against which the others are
# checked.
#
# ## A method that stops in the wrong place
#
# The paper's Algorithm 1 looks similar. In place of a straight step, it follows the curve that
# always runs downhill, the *gradient flow*, for a time $\tau$. Then it projects. Here is where it
# ends for three values of $\tau$. The picture shows each mix $P^\top w$.

# %%
_, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
ax.fill(*P.T, facecolor="whitesmoke", edgecolor="gray", label="hull of the points")
ax.plot(*(np.array(trail) @ P).T, ".-", label="projected gradient")
ax.plot(*u, "k*", markersize=10, label="target")
for tau in 0.5, 0.1, 0.02:
    flow = solve(qp, backend=GradientFlow(tau=tau), accuracy=1e-9)
    excess = flow.objective - qp.objective(w)
    print(f"τ = {tau}: {excess:.4f} above the minimum, certified: {flow.certificate.ok}")
    ax.plot(*(flow.weights @ P).T, "x", markersize=9, label=f"end of Algorithm 1, τ = {tau}")
ax.set_aspect("equal")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()

# %% [markdown]
# At the best weights, $-g$ points straight out of the simplex, so the projection undoes any step
# along it. The flow bends away from $-g$, by a term of order $\tau^2$, and the projection does not
# undo the bend. So Algorithm 1 comes to rest somewhere else. An algorithm that has stopped moving
# has not necessarily solved the problem, and the next lesson shows how to tell.

# %% [markdown]
# ## Exercises
#
# ### Exercise 6.1: the projection without sorting
#
# The sum of $\max(v_j - \theta, 0)$ falls as $\theta$ rises. Use that to find $\theta$ by
# *bisection*: start with a range that surely contains it, and keep halving the range.


# %% tags=["starter"]
def project_by_bisection(v):
    """Return the point of the simplex that is nearest to v."""
    ...  # Your code goes here.


check("6.1", project_by_bisection)

# %% [markdown] tags=["answer"]
# At $\theta = \max_j v_j$ the sum is zero, and one unit lower it is at least one. Fifty halvings of
# that range reach the precision of a float. It is tempting just to cut off the negative entries and
# divide by the sum. That gives a point of the simplex, but not the nearest one.


# %% tags=["answer"]
def project_by_bisection(v):
    """Return the point of the simplex that is nearest to v."""
    low, high = v.max() - 1, v.max()
    for _ in range(50):
        theta = (low + high) / 2
        if np.maximum(v - theta, 0).sum() > 1:
            low = theta
        else:
            high = theta
    return np.maximum(v - theta, 0)


check("6.1", project_by_bisection)

# %% [markdown]
# ### Exercise 6.2: momentum
#
# Projected gradient crawls when the hull is long and thin. Nesterov's *momentum* speeds it up by
# looking ahead along the last move. In step $t = 1, 2, \dots$, it takes the gradient at a point $y$
# and steps from there:
#
# $$
# y = w + \frac{t - 2}{t + 1} (w - w_\text{previous}),
# \qquad w \leftarrow \Pi\big(y - g(y) / L\big).
# $$
#
# Write this method, starting with equal weights for both $w$ and $w_\text{previous}$.


# %% tags=["starter"]
def with_momentum(P, u, n_steps):
    """Return the weights after n_steps steps."""
    ...  # Your code goes here.


check("6.2", with_momentum)

# %% [markdown] tags=["answer"]
# After $t$ steps, the plain method's error is bounded by a multiple of $1/t$. With momentum the
# bound is $2L \lVert w_0 - w^\star \rVert^2 / (t + 1)^2$, where $w_0$ is the start and $w^\star$
# the best weights. The check holds your answer to that bound.


# %% tags=["answer"]
def with_momentum(P, u, n_steps):
    """Return the weights after n_steps steps."""
    L = 2 * np.linalg.norm(P, ord=2) ** 2
    w = previous = np.full(len(P), 1 / len(P))
    for t in range(1, n_steps + 1):
        y = w + (t - 2) / (t + 1) * (w - previous)
        previous, w = w, project(y - 2 * P @ (P.T @ y - u) / L)
    return w


check("6.2", with_momentum)
