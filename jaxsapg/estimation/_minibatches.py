"""The score of unknowns that several signals share, from a few of them at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import Real
from jaxsapg._core.unknown import is_unknown
from jaxsapg.estimation._coordinates import Named
from jaxsapg.estimation._score import Chains, Score
from jaxsapg.models import Model


class Pool(eqx.Module):
    """The leaves in which some models differ, stacked, with None in place of the others."""

    leaves: Any
    count: int = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)

    def __init__(self, models: Sequence[Model], batch_size: int):
        def layout(model: Model) -> tuple:
            leaves, structure = jax.tree.flatten(model)
            return structure, [getattr(leaf, "shape", ()) for leaf in leaves]

        def stacked(first: Any, *others: Any) -> Array | None:
            is_shared = is_unknown(first) or all(other is first for other in others)
            return None if is_shared else jnp.stack([first, *others])

        first = layout(models[0])
        if odd := [index for index, model in enumerate(models) if layout(model) != first]:
            raise ValueError(
                f"model {odd[0]} differs from model 0 in its parts, shapes or unknowns; cut the "
                "signals to one size, and build every model from the same prior and functions"
            )
        self.leaves = jax.tree.map(stacked, *models, is_leaf=is_unknown)
        self.count, self.batch_size = len(models), batch_size

    def starts(self, model: Model) -> Array:
        return jax.vmap(lambda own: _with(own, model).start(), axis_size=self.count)(self.leaves)


def _with(own: Any, model: Model) -> Model:
    return eqx.combine(own, model, is_leaf=is_unknown)


def _rows(tree: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda rows: rows[index], tree)


class PooledScore(Score):
    """Each signal keeps its own chain. Chains on the prior number only as many as a batch."""

    pool: Pool

    @property
    def size(self) -> int:
        return self.pool.count * super().size

    def start(self, point: Named, x: Array) -> Chains:
        chains = self._each(lambda one, at: one.start(point, at), jnp.arange(self.pool.count), x)
        batch = jnp.arange(self.pool.batch_size)
        return Chains(chains.posterior, _rows(chains.normaliser, batch), batch)

    def move(self, key: PRNGKeyArray, point: Named, chains: Chains, gain: Scalar) -> Chains:
        (choice_key, step_key), size = jax.random.split(key), self.pool.batch_size
        batch = jax.random.choice(choice_key, self.pool.count, (size,), replace=False)
        moved = self._each(
            lambda one, key, own: one.move(key, point, own, gain),
            batch,
            jax.random.split(step_key, size),
            _in_batch(chains._replace(batch=batch)),
        )
        posterior = jax.tree.map(lambda a, b: a.at[batch].set(b), chains.posterior, moved.posterior)
        return Chains(posterior, moved.normaliser, batch)

    def memory_time(
        self, key: PRNGKeyArray, point: Named, chains: Chains, moves: Array, share: Real
    ) -> Scalar:
        rest = self.pool.count / self.pool.batch_size  # a chain moves only when it is drawn
        own_moves = jnp.floor(moves / rest).astype(int)
        times = self._each(
            lambda one, own: one.memory_time(key, point, own, own_moves, share),
            chains.batch,
            _in_batch(chains),
        )
        return rest * jnp.mean(times)

    def packed(self, chains: Chains) -> Array:
        return jax.vmap(lambda state: state.position)(chains.posterior)

    def position(self, chains: Chains) -> PyTree[Array]:
        return jax.vmap(lambda x: self.model.unpack(x))(self.packed(chains))

    def joint(self, point: Named, chains: Chains, *, for_curvature: bool) -> Scalar:
        return self._total(
            lambda one, own: one.joint(point, own, for_curvature=for_curvature), chains
        )

    def correction(self, point: Named, chains: Chains) -> Scalar:
        return self._total(lambda one, own: one.correction(point, own), chains)

    def _total(self, of_one: Callable[[Score, Chains], Scalar], chains: Chains) -> Scalar:
        return self.pool.count * jnp.mean(self._each(of_one, chains.batch, _in_batch(chains)))

    def _each(self, function: Callable[..., Any], index: Any, *rows: Any) -> Any:
        """function(the score of one signal, its rows), for the signals with these numbers."""

        def one(own: Any, *arguments: Any) -> Any:
            score = Score(_with(own, self.model), self.sampler, self.normaliser, {})
            return function(score, *arguments)

        return jax.vmap(one)(_rows(self.pool.leaves, index), *rows)


def _in_batch(chains: Chains) -> Chains:
    assert chains.batch is not None
    return Chains(_rows(chains.posterior, chains.batch), chains.normaliser)
