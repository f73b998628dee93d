"""One sweep over all entries."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import lifted, reciprocal
from jaxsapg._core.modules import replace
from jaxsapg._core.random import uniform
from jaxsapg._core.unknown import require_known
from jaxsapg.likelihoods import Gaussian
from jaxsapg.models import Model
from jaxsapg.operators import Identity
from jaxsapg.priors import SpikeAndSlab
from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._spikes.couplings import Coupling, check_size, coupling
from jaxsapg.samplers._spikes.draws import FOR_ONE, FOR_PAIR, Slab, either, one_entry, shared_out


class SpikeGibbs(Sampler):
    def check(self, model: Model) -> None:
        require_known(model)
        if not isinstance(model.prior, SpikeAndSlab) or not isinstance(model.likelihood, Gaussian):
            raise TypeError(
                "spike_gibbs needs likelihoods.Gaussian and priors.SpikeAndSlab on its own, not "
                f"{type(model.likelihood).__name__} and {type(model.prior).__name__}"
            )
        if not _is_separable(model.likelihood, model.prior):
            check_size(model.likelihood.operator, model.likelihood.y.size)

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        x, prior = super().init(model, position).position, model.prior
        assert isinstance(prior, SpikeAndSlab)
        return State(jnp.maximum(x, 0) if prior.nonnegative else x)

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        data, prior = model.likelihood, model.prior
        assert isinstance(data, Gaussian) and isinstance(prior, SpikeAndSlab)
        # In units of the slab's scale, no square leaves single precision.
        scale, unit, x = prior.scale, reciprocal(prior.scale), state.position
        signs = (1,) if prior.nonnegative else (1, -1)
        bond = None if prior.clustering is None else jnp.log(prior.clustering)
        slab = Slab(prior.log_odds() + jnp.log(scale), signs, bond)
        weights = lifted(scale * reciprocal(data.sigma), data.y.ndim) ** 2
        weights = data.masked(jnp.broadcast_to(weights, data.y.shape))
        residual = unit * (data.without_background().y - data.operator(x))
        if _is_separable(data, prior):
            pull = data.operator.adjoint(weights * residual)
            precision = weights if isinstance(data.operator, Identity) else weights.ravel()[0]
            drawn = one_entry(uniform(key, (FOR_ONE, *x.shape)), slab, unit * x, pull, precision)
        else:
            turn_key, key = jax.random.split(key)
            links = coupling(data.operator, weights, residual, jax.random.uniform(turn_key))
            drawn = links.from_rows(_swept(key, slab, links, links.rows(unit * x)), x.shape)
        return replace(state, coordinates=scale * drawn)


def _is_separable(data: Gaussian, prior: SpikeAndSlab) -> bool:
    """Whether the entries are independent given the data, so that all are drawn at once."""
    is_even = data.observed is None and not data.sigma.ndim
    is_apart = isinstance(data.operator, Identity) or (data.operator.is_orthogonal and is_even)
    return is_apart and prior.clustering is None


def _swept(key: PRNGKeyArray, slab: Slab, links: Coupling, rows: Array) -> Array:
    numbers = uniform(key, (len(rows), FOR_ONE + FOR_PAIR, *rows.shape[1:]))

    def visit(row: Array, now: tuple[Array, Any]) -> tuple[Array, Any]:
        (x, carry), other = now, links.neighbour(row)
        pair, old, own = links.pair(carry, row), (x[row], x[other]), numbers[row]
        before, next_one, after = (_has_spike(slab, x, row + step) for step in (-1, 1, 2))
        among = slab.beside(before + next_one)
        first = one_entry(own[:FOR_ONE], among, old[0], pair.pulls[0], pair.precisions[0])
        pull = pair.pulls[1] - pair.pulls[0] + (first - old[0]) * (pair.precisions[0] - pair.shared)
        precision = pair.precisions[0] + pair.precisions[1] - 2 * pair.shared
        shared = shared_out(own[FOR_ONE:], slab, (first, old[1]), pull, precision, (before, after))
        first, second = either(other == row, (first, old[1]), shared)
        moves = first - old[0], second - old[1]
        return x.at[other].set(second).at[row].set(first), links.after(carry, row, moves)

    return jax.lax.fori_loop(0, len(rows), visit, (rows, links.start))[0]


def _has_spike(slab: Slab, x: Array, row: Array) -> Any:
    """As 0 or 1, where that matters."""
    if slab.bond is None:
        return 0
    return ((row >= 0) & (row < len(x)) & (x[row] != 0)).astype(x.dtype)


def spike_gibbs() -> Sampler:
    """The exact Gibbs sampler for `priors.SpikeAndSlab` under Gaussian noise, and its default.

    A step visits each entry. It draws whether that is a spike, with the height integrated out, and
    then shares the sum of the entry and its neighbour out anew. So a spike can move, split in two
    or merge, which draws of single entries would all but never let it.

    For n entries a step takes about n operations under a `Decay`, and n times the kernel's size
    under a `Convolution`. An orthogonal operator needs no visits. Any other is formed as a matrix,
    of at most 2²⁶ values.
    """
    return SpikeGibbs()
