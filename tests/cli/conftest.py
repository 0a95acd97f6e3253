import pytest


@pytest.fixture
def no_report(monkeypatch):
    """Leave report.html empty, since drawing it takes far longer than a small fit."""
    monkeypatch.setattr("aa_cvx.plots.fit_report", lambda *data, **options: "")
