import ast
import importlib
import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsapg

ROOT = Path(__file__).parents[1]


def imports(path):
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsapg"):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_no_package_imports_the_private_names_of_another():
    for path in (ROOT / "jaxsapg").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxsapg").parts[0]
        shared = () if own == "testing" else ("_core", "_display", "_storage", "_version")
        for _, package, *rest in imports(path):
            if rest and package not in (own, *shared):
                assert rest[0] in importlib.import_module(f"jaxsapg.{package}").__all__, (
                    path,
                    rest,
                )


def test_the_root_holds_no_loose_modules():
    loose = {path.stem for path in (ROOT / "jaxsapg").glob("*.py")}
    assert loose == {"__init__", "__main__", "_version"}


def test_the_experiments_use_only_public_names():
    for path in (ROOT / "experiments").rglob("*.py"):
        assert not [parts for parts in imports(path) if any(part.startswith("_") for part in parts)]


def test_public_names_are_documented():
    for name in jaxsapg.__all__:
        item = getattr(jaxsapg, name)
        members = (
            [getattr(importlib.import_module(item.__name__), n) for n in item.__all__]
            if inspect.ismodule(item)
            else [item]
        )
        assert all(member.__doc__ for member in members), name


@pytest.mark.slow
def test_importing_loads_no_pictures_and_double_precision_works():
    script = """
import sys, jax, numpy as np, jaxsapg as js
assert not {"matplotlib", "PIL", "tifffile", "pywt"} & set(sys.modules)
y = np.random.default_rng(0).normal(0, 2, (16, 16))
blur = js.operators.Convolution([[1.0]], y.shape)
model = js.Model(js.likelihoods.Gaussian(y, blur, 1.0), js.priors.Quadratic())
fit = js.estimate(jax.random.key(0), model)
assert abs(fit.params["theta"] * (np.mean(y**2) - 1) - 1) < 0.01
assert js.solve_map(fit.model).value.dtype == np.float64
assert js.sample(jax.random.key(0), fit.model).std.dtype == np.float64
"""
    subprocess.run(
        [sys.executable, "-c", script],
        check=True,
        cwd=ROOT,
        env=os.environ | {"JAX_ENABLE_X64": "1", "XLA_FLAGS": ""},
    )
