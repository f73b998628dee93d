import ast
import importlib
import inspect
import os
import subprocess
import sys
from pathlib import Path

import jaxsapg

ROOT = Path(__file__).parents[1]
LAYERS = [
    {
        "_version",
        "_arrays",
        "_random",
        "_status",
        "_unknown",
        "_limits",
        "_atomic",
        "_archive",
        "_spectra",
        "_charts",
    },
    {"psf", "diagnostics"},
    {"operators", "_observed"},
    {"likelihoods", "priors"},
    {"_model", "noise"},
    {"_latent", "samplers", "solvers"},
    {"estimation"},
    {"selection", "runs"},
    {"restoration"},
    {"_pictures"},
    {"io", "plots", "_report"},
    {"cli"},
    {"__init__", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imports(path, *, nested):
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree) if nested else tree.body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsapg"):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_point_down():
    for path in (ROOT / "jaxsapg").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxsapg").parts[0].removesuffix(".py")
        for _, other, *_ in imports(path, nested=False):
            assert other == own or LEVEL[other] < LEVEL[own] or LEVEL[own] == LEVEL[other] == 0, (
                path,
                other,
            )


def test_the_experiments_use_only_public_names():
    for path in (ROOT / "experiments").rglob("*.py"):
        assert not [
            parts
            for parts in imports(path, nested=True)
            if any(part.startswith("_") for part in parts)
        ]


def test_public_names_are_documented():
    for name in jaxsapg.__all__:
        item = getattr(jaxsapg, name)
        members = (
            [getattr(importlib.import_module(item.__name__), n) for n in item.__all__]
            if inspect.ismodule(item)
            else [item]
        )
        assert all(member.__doc__ for member in members), name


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
        env=os.environ | {"JAX_ENABLE_X64": "1"},
    )
