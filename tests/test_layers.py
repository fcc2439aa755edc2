"""The package's shape: which way imports go, and how large a folder may grow."""

import ast
import graphlib
from pathlib import Path

import pytest

import rnsgp_pipe as rp

PACKAGE = Path(rp.__file__).parent
# Each may import only those before it.
LAYERS = [
    *("version", "errors", "models", "kernels", "solvers", "files", "readers", "catalog", "store", "pipeline"),
    *("analysis", "accessor", "cli", "__main__"),
]
ARRAYS_ONLY = ("models", "kernels", "solvers")
MOST_FILES = 15


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in sorted(PACKAGE.rglob("*.py"))}


def imports_of(module):
    """What a module imports anywhere, also inside functions and for type checking alone."""
    path, found = MODULES[module], set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            found |= {full if (full := f"{node.module}.{each.name}") in MODULES else node.module for each in node.names}
    return found - {module}


IMPORTS = {module: imports_of(module) for module in MODULES}


def layer_of(module):
    return [*module.split("."), None][1]


def test_every_module_is_in_a_layer():
    assert {layer_of(module) for module in MODULES} == {None, *LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    # The top of the package (None) gives the public names of all layers up to analysis.
    later = LAYERS[LAYERS.index(layer) + 1 :]
    later += [None] * ("accessor" in later)
    banned = {"xarray", "dask", "distributed", "zarr", "pandas", "fsspec"} if layer in ARRAYS_ONLY else set()
    wrong = [
        f"{module} imports {name}"
        for module in MODULES
        for name in sorted(IMPORTS[module])
        if layer_of(module) == layer and ((name in MODULES and layer_of(name) in later) or name.split(".")[0] in banned)
    ]
    assert not wrong


def test_there_is_no_import_circle():
    try:
        graphlib.TopologicalSorter(IMPORTS).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_no_folder_is_crowded():
    sizes = {name_of(each): len(list(each.parent.glob("*.py"))) - 1 for each in PACKAGE.rglob("__init__.py")}
    assert not {folder: size for folder, size in sizes.items() if size > MOST_FILES}
