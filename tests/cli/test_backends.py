import json

import osqp

from aa_cvx import available_backends
from aa_cvx.cli.main import main


def test_installed_backends_are_listed_with_versions(capsys):
    assert main(["backends", "--json"]) == 0
    found = {entry["name"]: entry for entry in json.loads(capsys.readouterr().out)["backends"]}
    assert {name for name in found if found[name]["installed"]} == set(available_backends())
    assert found["osqp"]["version"] == osqp.__version__


def test_missing_backends_come_with_their_remedy(capsys, monkeypatch):
    present = ["osqp", "clarabel", "scs", "highs", "active-set"]
    monkeypatch.setattr("aa_cvx.backends.available_backends", lambda: present)
    assert main(["backends"]) == 0
    out = capsys.readouterr().out
    assert "pip install piqp daqp proxsuite qoco" in out
    assert out.count("not installed") == 4
