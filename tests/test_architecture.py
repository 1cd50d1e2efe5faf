"""The shape of the package: how its files may depend on each other."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import torchfrontier as tfr
from torchfrontier.models.registry import MODELS

ROOT = Path(tfr.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in ROOT.rglob("*.py")
}
DOCUMENTED = {"_replace", "_asdict", "_fields", "_make", "_getvalue"}  # of named tuples, and of Numba's structures


def nodes(tree, *kinds):
    return (node for node in ast.walk(tree) if isinstance(node, kinds))


def private(name):
    return name.startswith("_") and not name.endswith("_") and name not in DOCUMENTED


def defined(tree):
    stored = (node for node in nodes(tree, ast.Name, ast.Attribute) if isinstance(node.ctx, ast.Store))
    return {getattr(node, "id", None) or node.attr for node in stored} | {
        node.name for node in nodes(tree, ast.FunctionDef, ast.ClassDef)
    }


def test_no_files_import_each_other_even_for_types_or_inside_functions():
    def imported(tree):
        names = [(node.module, alias.name) for node in nodes(tree, ast.ImportFrom) for alias in node.names]
        names += [(alias.name, "") for node in nodes(tree, ast.Import) for alias in node.names]
        return {f"{module}.{name}" if f"{module}.{name}" in TREES else module for module, name in names} & set(TREES)

    assert len(list(TopologicalSorter({name: imported(tree) for name, tree in TREES.items()}).static_order())) > 200


def test_no_file_uses_another_ones_underscore_names():
    for module, tree in TREES.items():
        used = {node.attr for node in nodes(tree, ast.Attribute)} - defined(tree)
        used |= {alias.name for node in nodes(tree, ast.ImportFrom) for alias in node.names}
        assert not list(filter(private, used)), module


def test_no_model_overrides_a_private_member_of_another_file():
    for model in MODELS.values():
        for kind in (model, model().info.fit_type or tfr.Fit):
            homes = defaultdict(set)
            for base in kind.__mro__:
                for name in filter(private, vars(base)):
                    homes[name].add(base.__module__)
            assert not [name for name, files in homes.items() if len(files) > 1 and not name.startswith("_abc")], kind


def test_no_two_classes_have_one_name():
    names = [node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    assert not {name for name in names if names.count(name) > 1}


def test_no_words_are_multiplied():
    for module, tree in TREES.items():
        for node in (node for node in nodes(tree, ast.BinOp) if isinstance(node.op, ast.Mult)):
            for side in (node.left, node.right):
                words = isinstance(side, ast.Constant) and isinstance(side.value, str) and len(side.value) > 1
                assert not (words or isinstance(side, ast.JoinedStr)), (module, node.lineno)


def test_results_hold_no_list_of_models():
    for module, tree in TREES.items():
        for node in nodes(tree, ast.List, ast.Tuple, ast.Set, ast.Compare) if ".results" in module else ():
            assert not [text.value for text in nodes(node, ast.Constant) if text.value in MODELS], (module, node.lineno)


def test_eigenproblems_go_through_the_one_place_that_bounds_their_batches():
    for module, tree in TREES.items():
        called = {ast.unparse(node) for node in nodes(tree, ast.Attribute) if node.attr in ("eigh", "eigvalsh")}
        assert module.endswith("numerics.linalg") or not any(name.startswith("torch.") for name in called), module
