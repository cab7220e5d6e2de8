"""Imports point one way and form no circle, and the public names all exist."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import gridsleuth

LAYERS = [
    *("cli", "web", "live", "examples", "planning", "inspection", "tracking", "methods", "identify"),
    *("simulation", "parallel", "formats", "physics", "settings", "events", "sparse", "model"),
]
ROOT = Path(gridsleuth.__file__).parent


def test_imports_point_down_the_layers():
    upward = []
    for path in ROOT.glob("*/**/*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[0])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            modules = [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            modules += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            layers = [module.split(".")[1] for module in modules if module.startswith("gridsleuth.")]
            upward += [(path.name, layer) for layer in layers if LAYERS.index(layer) < own]
    assert upward == []
    assert {path.stem for path in ROOT.glob("[!_]*") if path.suffix == ".py" or path.is_dir()} == set(LAYERS)


def import_circles(root):
    """Each set of modules that import one another, wherever in them the import stands."""
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in sorted(root.rglob("*.py"))
    }

    def imported_by(module):
        package = module if paths[module].stem == "__init__" else module.rpartition(".")[0]
        for node in ast.walk(ast.parse(paths[module].read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (name if (name := f"{base}.{one.name}") in paths else base for one in node.names)

    edges = [[other in imported for other in paths] for imported in (set(imported_by(one)) for one in paths)]
    count, labels = connected_components(np.array(edges), connection="strong")
    groups = [
        [module for module, label in zip(paths, labels, strict=True) if label == k] for k in range(count)
    ]
    return sorted(group for group in groups if len(group) > 1)


def test_no_imports_form_a_circle():
    assert import_circles(ROOT) == []


@pytest.mark.parametrize(
    ("last", "is_circle"),
    [
        ("import os", False),
        ("import grid.a", True),
        ("from grid import a", True),
        ("def late():\n    from .a import thing", True),
        ("if TYPE_CHECKING:\n    from grid.a import Thing", True),
    ],
)
def test_every_sort_of_import_can_close_a_circle(last, is_circle, tmp_path):
    (root := tmp_path / "grid" / "b").mkdir(parents=True)
    files = {"__init__": "", "a": "from grid.b import thing", "b/__init__": "from .. import c", "c": last}
    for name, text in files.items():
        (root.parent / f"{name}.py").write_text(text)
    assert import_circles(root.parent) == [["grid.a", "grid.b", "grid.c"]] * is_circle


def test_every_public_name_loads():
    assert [name for name in gridsleuth.__all__ if not hasattr(gridsleuth, name)] == []
