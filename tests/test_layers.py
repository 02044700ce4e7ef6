"""Imports run one way, in the order that docs/architecture.md gives."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
SHARED = {"_checks", "_extras", "_version", "errors"}


def test_a_layer_imports_only_those_before_it():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page.split("## ")[1], re.M)
    order = [name for cell in cells for name in re.findall(r"`(\w+)", cell)]
    assert order[0] == "model"
    backwards = []
    for path in (ROOT / "stochepi").rglob("*.py"):
        layer = path.relative_to(ROOT / "stochepi").parts[0].removesuffix(".py")
        if layer.startswith("_") or layer in SHARED:
            continue
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("stochepi."):
                used = node.module.split(".")[1]
                if used not in SHARED and order.index(used) > order.index(layer):
                    backwards.append(f"{path.name} imports {node.module}")
    assert backwards == []
