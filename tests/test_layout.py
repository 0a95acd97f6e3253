import ast
from pathlib import Path

import aa_cvx

LAYERS = ["qp", "backends", "fitting", "storage", "estimator", "files", "analysis", "theory"]
LAYERS += ["plots", "cli", "__main__"]
PACKAGE = Path(aa_cvx.__file__).parent


def test_imports_point_up_the_layers_only():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            parts = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            if layer != "__init__" and len(parts) > 1 and parts[0] == "aa_cvx":
                wrong += [(path.name, node.module)] * (LAYERS.index(parts[1]) > LAYERS.index(layer))
    assert wrong == []


def test_every_public_name_loads():
    assert all(callable(getattr(aa_cvx, name)) for name in aa_cvx.__all__)
