"""The check of an operator."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsapg.operators import Basis, Gram, Operator
from jaxsapg.testing._dense import (
    assert_bounds,
    assert_close,
    check_size,
    flat,
    matrix_of,
    noise_like,
    require,
    with_matrix,
)


def check_operator(operator: Operator) -> None:
    """Check that A is linear, and its adjoint and all that it claims of its structure.

    That is `gram` with its basis, `pull_back`, `in_basis`, `split_mask`, `is_orthogonal`,
    `output_shape`, `diagonal_form`, `reduced_data` and `matrix_rank`. A complex x is checked
    `as_real`.
    """
    operator = operator.as_real()
    check_size(operator.shape)
    x = noise_like(0, jnp.zeros(operator.shape))
    image = jax.eval_shape(lambda: operator(x))
    shapes = jax.tree.map(lambda leaf: leaf.shape, image)
    require(operator.output_shape == shapes, f"output_shape is not that of A(x), {shapes}")
    matrix, direct = jax.device_get(_applied(operator, x))
    assert_close(direct, matrix @ np.ravel(x), "the operator is not linear")

    y = noise_like(1, image)
    found = jax.device_get(_derived(operator, x, y))
    assert_close(found["adjoint"], matrix.T @ np.asarray(flat(y)), "adjoint is not the transpose")
    assert_close(found["round trip"], x, "the basis's synthesise does not undo its analyse")
    assert_close(found["squares"], np.sum(np.square(x)), "the basis does not preserve the norm")
    assert_bounds(found["gram"], matrix.T @ matrix, "gram")
    assert_bounds(found["pull_back"], matrix.T * found["weights"][None] @ matrix, "pull_back")
    assert_close(found["in_basis"], direct, "in_basis gives another map")
    assert_close(found["split_mask"], direct, "the parts from split_mask give another map")
    assert_close(found["eigenvalues"], direct, "diagonal_form gives another map")
    assert_close(found["reduced"][0], found["reduced"][1], "reduced_data gives another misfit")
    require(np.shape(found["start"]) == operator.shape, "rough_inverse must have the shape of x")
    if operator.is_orthogonal:
        for product in (matrix.T @ matrix, matrix @ matrix.T):
            assert_close(product, np.eye(len(product)), "is_orthogonal is wrongly True")
    rank = np.linalg.matrix_rank(matrix)
    require(found["rank"] == rank, f"matrix_rank is {found['rank']}, and should be {rank}")


@eqx.filter_jit
def _applied(operator: Operator, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return matrix_of(lambda unit: operator(unit), operator.shape), flat(operator(x))


@eqx.filter_jit
def _derived(operator: Operator, x: jax.Array, y: Any) -> dict[str, Any]:
    gram, (observed, unmasked) = operator.gram(), operator.split_mask()
    coordinates = gram.basis.analyse(x)
    weights = 1 + jnp.abs(y) if eqx.is_array(y) else jnp.asarray(2.0)
    pulled = operator.pull_back(Gram(weights))
    in_basis, eigenvalues = operator.in_basis(gram.basis), operator.diagonal_form()
    data, cheaper = in_basis.reduced_data(y) if eqx.is_array(y) else (y, in_basis)
    return {
        "eigenvalues": flat(operator(x) if eigenvalues is None else _diagonally(*eigenvalues, x)),
        "reduced": [
            jnp.linalg.norm(flat(jax.tree.map(jnp.subtract, *pair)))
            for pair in ((data, cheaper(coordinates)), (y, operator(x)))
        ],
        "adjoint": operator.adjoint(y),
        "round trip": gram.basis.synthesise(coordinates),
        "squares": jnp.sum(flat(coordinates) ** 2),
        "gram": with_matrix(gram, x.shape),
        "pull_back": with_matrix(pulled, x.shape),
        "weights": flat(jax.tree.map(lambda part: weights * _ones_like(part), y)),
        "in_basis": flat(in_basis(coordinates)),
        "split_mask": flat(unmasked(x) if observed is None else observed * unmasked(x)),
        "start": operator.rough_inverse(y),
        "rank": operator.matrix_rank(),
    }


def _diagonally(values: jax.Array, basis: Basis, x: jax.Array) -> jax.Array:
    coordinates = basis.analyse(x)
    return basis.synthesise(jnp.broadcast_to(values, coordinates.shape) * coordinates)


def _ones_like(part: jax.Array) -> jax.Array:
    return jnp.full_like(part, 1 + 1j if jnp.iscomplexobj(part) else 1)
