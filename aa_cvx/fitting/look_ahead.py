"""Where to take the next B-step. Plain alternation takes it at the archetypes, and crawls."""

from aa_cvx._util.checks import Floats


def with_momentum(Z: Floats, previous: Floats, age: int) -> Floats:
    """Go on along the last move, by Nesterov's share age / (age + 3) of it."""
    return Z + age / (age + 3) * (Z - previous)


def after_overshoot(age: int) -> int:
    """Return the momentum's age after it raised the objective. A full restart would lose more."""
    return age // 3
