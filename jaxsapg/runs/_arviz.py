"""A `Posterior` in the layout of ArviZ."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxsapg._core.extras import imported
from jaxsapg.likelihoods import Likelihood, Sum

# Each data set by name, with its mask if it has one.
Data = dict[str, tuple[Array, Array | None]]
# By the name of a trace, that which ArviZ has for it.
_STATISTICS = {"log_density": "lp", "squared_jump": "squared_jump", "acceptance": "acceptance_rate"}
_AXES = {1: ["index"], 2: ["row", "column"], 3: ["plane", "row", "column"]}


def data_of(likelihood: Likelihood, name: str = "y") -> Data:
    """The arrays themselves, so that nothing is copied."""
    if isinstance(likelihood, Sum):
        parts = (data_of(part, f"{name}.{own}") for own, part in likelihood.parts.items())
        return {key: pair for part in parts for key, pair in part.items()}
    if isinstance(inner := getattr(likelihood, "likelihood", None), Likelihood):
        return data_of(inner, name)
    mask, arrays = getattr(likelihood, "observed", None), _named(getattr(likelihood, "y", None))
    return {".".join(filter(None, [name, path])): (y, mask) for path, y in arrays.items()}


def as_arviz(
    posterior: Any, data: Data, dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any]
) -> Any:
    arviz = imported("arviz", "to_arviz", "notebook")
    signal = {path or "x": mean.shape for path, mean in _named(posterior.mean).items()}
    samples = {path or "x": rows for path, rows in _named(posterior.samples).items()}
    groups = {
        "observed_data": {
            name: y if mask is None else np.where(mask, y, np.nan)
            for name, (y, mask) in data.items()
        }
    }
    for prefix, traces in (("", posterior.traces), ("warmup_", posterior.burn_in_traces)):
        if traces["log_density"].size:
            groups[f"{prefix}posterior"] = {n: v for n, v in traces.items() if n != "squared_jump"}
            groups[f"{prefix}sample_stats"] = {
                theirs: traces[ours] for ours, theirs in _STATISTICS.items() if ours in traces
            }
    groups["posterior"] |= samples

    axes: dict[str, list[str]] = {}
    for group, variables in groups.items():
        for name, values in variables.items():
            shape = values.shape[0 if group == "observed_data" else 2 :]
            is_like_x = group == "observed_data" or name in signal
            axes[name] = _axes(name, len(shape), is_like_x and shape == signal.get("x"))
            axes[name] = _checked_axes(name, dims.get(name, axes[name]), shape)
            if np.iscomplexobj(values):
                values, axes[name] = np.stack([values.real, values.imag], -1), [*axes[name], "part"]
            variables[name] = np.asarray(values)
    if strangers := sorted(set(dims) - set(axes)):
        raise ValueError(f"dims names {strangers}, but the variables are {sorted(axes)}")

    coordinates = {"part": ["real", "imaginary"], **coords}
    labels: Any = {"dims": axes, "coords": coordinates, "save_warmup": True}
    groups = {name: variables for name, variables in groups.items() if variables}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _named(tree: PyTree) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
        if isinstance(leaf, jax.Array | np.ndarray)
    }


def _axes(name: str, ndim: int, is_shared: bool) -> list[str]:
    names = _AXES.get(ndim) or [f"axis_{number}" for number in range(ndim)]
    return names if is_shared else [f"{name}_{axis}" for axis in names]


def _checked_axes(name: str, axes: Sequence[str], shape: tuple[int, ...]) -> list[str]:
    if len(names := [axes] if isinstance(axes, str) else list(axes)) != len(shape):
        raise ValueError(f"{name} has shape {shape}, so give it {len(shape)} dims, not {names}")
    return names
