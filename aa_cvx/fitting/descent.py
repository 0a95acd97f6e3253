"""One run of the loop from one start, which can be paused and taken up again."""

from collections.abc import Iterator, Sequence
from typing import Any

from aa_cvx._util.errors import SolverWarning, warn
from aa_cvx._util.messages import parameter
from aa_cvx._util.not_certified import NotCertifiedWarning
from aa_cvx._util.text import counted
from aa_cvx.certify.certificate import FitCertificate
from aa_cvx.certify.rounding import rounding_cause
from aa_cvx.fitting.goals import AtRest, Certified, Goal
from aa_cvx.fitting.layers import layered
from aa_cvx.fitting.loop import descend
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import Solved, State
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import Archetype
from aa_cvx.steps.interfaces import Accuracy
from aa_cvx.steps.quadratic import Quadratic


class Descent:
    """The steps, the settings and the latest state. That changes only after a whole iteration."""

    def __init__(self, steps: Steps, settings: Settings, state: State) -> None:
        self.steps, self.settings, self.state = steps, settings, state
        self._certified = Certified(steps, settings.tol, settings.max_iter)

    @classmethod
    def at(
        cls, steps: Steps, settings: Settings, plain: Sequence[Archetype], **state: Any
    ) -> "Descent":
        """Begin at some mixes of rows, with any other fields of the state."""
        archetypes, n_columns = (
            steps.archetypes.admitted(plain),
            steps.problem.data.original.shape[1],
        )
        return cls(steps, settings, State.at(archetypes, n_columns, **state))

    def run(self, rough_tol: float | None = None) -> Iterator[Solved | State]:
        """Descend, yielding each solved step and each new state. Any watcher sees the steps.

        It ends with a proof in the state. With `rough_tol` it pauses instead, once an iteration
        gains less than that share of the objective.
        """
        steps, settings, watcher = self.steps, self.settings, self.settings.watcher
        goal: Goal = self._certified
        if rough_tol is not None:
            goal = AtRest(steps, rough_tol, settings.max_iter, is_watched=watcher is not None)
        for event in descend(steps, self.state, goal, layered(steps, settings, goal)):
            if isinstance(event, State):
                self.state = event
            elif watcher:
                watcher(self, event)
            yield event

    def threshold(self, tol: float | None = None) -> float:
        """Return the gain that counts as none now, for the fit's tolerance or another."""
        return self._certified.threshold(self.state, tol)

    def b_step(self, gap: float) -> Quadratic:
        """Solve for the coefficients of the archetypes as they are now."""
        return self.steps.coefficients.solve(self.state.Z, Accuracy(gap))

    def warn_of_failures(self, reported: FitCertificate | None = None) -> None:
        """Warn if a finished descent has no certificate, or if its backend failed on the way."""
        steps, settings, state = self.steps, self.settings, self.state
        assert state.proof is not None
        certificate, backend = state.proof.certificate, f"Backend {settings.backend.name!r}"
        if certificate.ok:
            # Raw answers often miss by a hair. `Work` counts those, and the summary gives them.
            if (failed := steps.n_failed) and not settings.raw:
                message = (
                    f"{backend} left {failed} subproblems uncertified on the way, even with "
                    "tighter retries. The final fit is certified all the same."
                )
                warn(message, SolverWarning)
            return
        if rounding := rounding_cause(steps, state.proof.quadratic, state.proof.size):
            cause = rounding
        elif state.n_iter >= settings.max_iter:
            cause = (
                f"The fit reached {parameter('max_iter', settings.max_iter)}; raise it, or "
                f"loosen {parameter('tol')}."
            )
        elif steps.trouble:
            cause = steps.trouble
        else:
            cause = f"{backend} {self._failure()}; try another {parameter('backend')}, or "
            cause += f"loosen {parameter('tol')}."
        verdict = reported or certificate.rescaled(steps.problem.unit**0.5)
        warn(f"{verdict} {cause}", NotCertifiedWarning)

    def _failure(self) -> str:
        retries = "" if self.settings.raw else ", even with tighter retries"
        if not self._certified.sees_no_headway(self.state):
            return f"could not solve the subproblems accurately enough{retries}"
        work = self.steps.coefficients.work + self.steps.archetypes.work
        return (
            f"makes no headway: it could not solve {work.failed:,} of its "
            f"{work.solved + work.failed:,} subproblems accurately enough{retries}, and its gaps "
            f"have stopped falling. The fit ended after {counted(self.state.n_iter, 'iteration')}"
        )
