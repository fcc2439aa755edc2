"""The package's shape: which way imports go, and that a class's name has one meaning."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

import rnsgp_pipe as rp

PACKAGE = Path(rp.__file__).parent
ARRAYS_ONLY = [
    "models",
    "kernels",
    "solvers",
    "damage",
    "calibration",
    "restoration",
    "rhythm",
    "inference",
    "activity",
]
# Each may import only those before it.
LAYERS = [
    *("version", "errors", *ARRAYS_ONLY),
    *("files", "readers", "catalog", "store", "pipeline", "analysis", "accessor", "backend", "cli", "__main__"),
]
BEYOND_ARRAYS = {"xarray", "dask", "distributed", "zarr", "pandas", "fsspec"}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in sorted(PACKAGE.rglob("*.py"))}
FOLDERS = [module for module, path in MODULES.items() if path.name == "__init__.py"]
SYNTAX = {module: ast.parse(path.read_text("utf-8")) for module, path in MODULES.items()}


def imports_of(module):
    """What a module imports anywhere, also inside functions and for type checking alone."""
    imported = set()
    for node in ast.walk(SYNTAX[module]):
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                imported.add(submodule if submodule in MODULES else node.module)
    return imported - {module}


IMPORTS = {module: imports_of(module) for module in MODULES}


def member_of(folder, module):
    """The module or sub-folder, directly in `folder`, that holds `module`. None if it lies elsewhere."""
    if module == folder:
        return "__init__"
    if module.startswith(f"{folder}."):
        return module.removeprefix(f"{folder}.").split(".")[0]
    return None


def layer_of(module):
    return member_of("rnsgp_pipe", module)


def test_every_module_is_in_a_layer():
    assert {layer_of(module) for module in MODULES} == {"__init__", *LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    later = LAYERS[LAYERS.index(layer) + 1 :]
    if "accessor" in later:
        # The top of the package gives the public names of all layers up to analysis.
        later.append("__init__")
    banned = BEYOND_ARRAYS if layer in ARRAYS_ONLY else set()
    wrong = [
        f"{module} imports {name}"
        for module in MODULES
        for name in sorted(IMPORTS[module])
        if layer_of(module) == layer and (layer_of(name) in later or name.split(".")[0] in banned)
    ]
    assert not wrong


def test_the_solvers_import_neither_restoration_nor_calibration():
    """Not by way of another module either."""
    reached = {module for module in MODULES if layer_of(module) == "solvers"}
    unvisited = list(reached)
    while unvisited:
        further = (IMPORTS[unvisited.pop()] & MODULES.keys()) - reached
        reached |= further
        unvisited.extend(further)
    layers = {layer_of(module) for module in reached}
    assert "solvers" in layers
    assert not layers & {"restoration", "calibration"}


@pytest.mark.parametrize("folder", FOLDERS)
def test_the_members_of_a_folder_import_each_other_in_one_direction(folder):
    """A sub-folder counts as a whole, so it comes either before or after each module and sub-folder beside it."""
    uses = defaultdict(set)
    for module, imported in IMPORTS.items():
        if member := member_of(folder, module):
            uses[member] |= {member_of(folder, name) for name in imported} - {member, None}
    try:
        graphlib.TopologicalSorter(uses).prepare()
    except graphlib.CycleError as error:
        pytest.fail(f"in {folder}, " + " imports ".join(reversed(error.args[1])))


def test_no_two_classes_share_a_name():
    """A leading underscore does not make another name."""
    homes = defaultdict(list)
    for module, syntax in SYNTAX.items():
        for node in ast.walk(syntax):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    shared = [f"{name}: {', '.join(modules)}" for name, modules in sorted(homes.items()) if len(modules) > 1]
    assert not shared, "\n".join(shared)
