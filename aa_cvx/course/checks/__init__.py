"""The check of each exercise, by its number."""

from aa_cvx.course.checks import fits, floors, rules, solvers, steps
from aa_cvx.course.checks.marking import Check

_ALL = steps.CHECKS | fits.CHECKS | solvers.CHECKS | rules.CHECKS | floors.CHECKS
CHECKS: dict[str, Check] = dict(sorted(_ALL.items(), key=lambda item: float(item[0])))
