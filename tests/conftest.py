import signal

import pytest
from hypothesis import settings

from aa_cvx.backends import ActiveSet

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def forbid_the_compiled_solver(monkeypatch):
    """Give the function after which any use of active-set fails."""

    def forbid():
        monkeypatch.setattr(ActiveSet, "improve", None)
        monkeypatch.setattr(ActiveSet, "solve", None)

    return forbid


@pytest.fixture
def calls(monkeypatch):
    """Count the calls of active-set, and press Ctrl-C during number `stop_at`."""
    improve = ActiveSet.improve

    def counted(*arguments):
        counted.count += 1
        if counted.count == counted.stop_at:
            signal.raise_signal(signal.SIGINT)
        return improve(*arguments)

    counted.count, counted.stop_at = 0, None
    monkeypatch.setattr(ActiveSet, "improve", counted)
    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield counted
    signal.signal(signal.SIGINT, before)
