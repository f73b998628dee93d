"""Denoising with a Gaussian mixture: each class's Wiener filter, weighted by its probability."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsapg._core.arrays import Shape, full_precision
from jaxsapg._core.compiling import brief_jit, jit
from jaxsapg._core.patches import Tiling, added_at, box_mean, values_at
from jaxsapg.priors._mixture_em import Classes
from jaxsapg.priors._noisy_patches import NoisyPicture, Whitening

_PATCHES_PER_TILE = 484
# Real patches lie between the classes, whose own odds are too sure.
_TEMPERING = 0.6


class _Filters(NamedTuple):
    whitening: Float[Array, "values values"]
    classes: Classes
    # The noise that one unit of each coefficient stands for.
    noise: Float[Array, "classes kept values"]
    freedom: Float[Array, " classes"]


def filtered(
    picture: NoisyPicture, classes: Classes, whitening: Whitening, sides: Shape, stride: int
) -> Float[np.ndarray, "*space channels"]:
    strides = tuple(min(stride, max(side // 2, 1)) for side in sides)
    tiling = Tiling.of(picture.values.shape, sides, strides, _PATCHES_PER_TILE)
    kernel = Partial(
        functools.partial(_filtered_tile, tiling),
        _filters(classes, whitening.forward, whitening.backward),
    )
    mean = tiling.averaged(
        kernel, picture.values, box_mean(picture.values, sides), picture.patch_sigma(sides)
    ).astype(float)
    return mean + picture.origin


@brief_jit
@full_precision
def _filters(classes: Classes, forward: Any, backward: Any) -> _Filters:
    gains, leading = classes.variances / (1 + classes.variances), classes.leading()
    return _Filters(
        forward,
        leading,
        leading.directions.mT @ backward[None] * leading.precisions[..., None],
        gains.sum(1),
    )


@functools.partial(jit, static_argnums=0)
@full_precision
def _filtered_tile(
    tiling: Tiling, filters: _Filters, _inside: Array, y: Array, surround: Array, sigma: Array
) -> Array:
    centres, offsets, classes = tiling.centres, tiling.offsets, filters.classes
    own = offsets % tiling.channels
    patches, scale = values_at(y, centres, offsets), values_at(sigma, centres, own)
    centred = (patches - values_at(surround, centres, own)) / scale
    whitened = centred @ filters.whitening
    coefficients = classes.coefficients(whitened)
    shares = jax.nn.softmax(_TEMPERING * classes.log_joint(whitened, coefficients))
    noise = jnp.einsum("nkr,krd->nd", coefficients * shares[..., None], filters.noise)
    noise += centred * (shares @ (1 / (1 + classes.rest)))[:, None]
    weight = jnp.broadcast_to(1 / (1 + shares @ filters.freedom)[:, None], patches.shape)
    estimates = (patches - scale * noise, 1)
    return jnp.stack([added_at(y.shape, centres, offsets, weight * each) for each in estimates])
