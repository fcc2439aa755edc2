import ast
from pathlib import Path

import pytest

import rnsgp_pipe as rp

LAYERS = ["models", "kernels", "solvers", "readers", "pipeline", "analysis"]


def imports_of(layer):
    for path in (Path(rp.__file__).parent / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (prefix + alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    banned = [f"rnsgp_pipe.{later}" for later in [*LAYERS[LAYERS.index(layer) + 1 :], "cli"]]
    banned += ["xarray", "dask", "zarr", "pandas"] * (layer in LAYERS[:3])
    names = set(imports_of(layer))
    assert names
    assert not [name for name in names if name.startswith(tuple(banned))]


def test_every_public_name_loads_and_is_documented():
    assert not [name for name in rp.__all__ if not getattr(rp, name).__doc__]
