"""The package's layers depend on each other in one direction."""

import ast
import graphlib

from tests.support.paths import PACKAGE

# A folder may import those below it, and those beside it if that makes no cycle.
LAYERS = [
    ["cli"],
    ["methods"],
    ["training"],
    ["viewer", "export", "prepare", "checking", "synth", "uncertainty"],
    ["scenes"],
    ["dataparsers"],
    ["lighting"],
    ["geometry"],
    ["ops"],
    ["cuda", "cpu"],
    ["files"],
    ["binding"],
    ["errors"],
]
DEPTHS = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}


def imported_names(path):
    """The full dotted name of everything that a file imports, at any depth of its code."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def internal_imports():
    """Each import within the package: the file, its top-level folder, and the imported name below the package."""
    for path in PACKAGE.rglob("*.py"):
        folder = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if folder == "__init__":
            continue
        for name in imported_names(path):
            package, *parts = name.split(".")
            if package == PACKAGE.name and parts:
                yield path, folder, parts


def test_imports_point_down():
    for path, folder, parts in internal_imports():
        assert DEPTHS[parts[0]] >= DEPTHS[folder], f"{path} imports {'.'.join(parts)}"


def test_folders_side_by_side_form_no_cycle():
    graph = graphlib.TopologicalSorter()
    for _, folder, parts in internal_imports():
        if parts[0] != folder:
            graph.add(folder, parts[0])
    graph.prepare()  # raises a CycleError that names the folders


def test_only_ops_imports_the_reference_twins():
    importers = {folder for _, folder, parts in internal_imports() if parts[:2] == ["ops", "reference"]}
    assert importers == {"ops"}
