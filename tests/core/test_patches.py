import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from jaxsapg._core.patches import Tiling, added_at, box_mean, near_cube, patch_offsets, values_at

AXES = st.lists(st.tuples(*(st.integers(1, n) for n in (14, 5, 5))), min_size=1, max_size=3)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(AXES, st.integers(1, 2))
def test_unchanged_patches_give_back_the_image(axes, channels):
    extent, sides, strides = zip(*((n, p, min(s, p)) for n, p, s in axes), strict=True)
    image = np.random.default_rng(0).normal(size=(*extent, channels))
    tiling = Tiling.of(image.shape, sides, strides, 8, nearby=9)
    counts = np.bincount(
        np.add.outer(tiling.centres, tiling.offsets).ravel(), None, np.prod(tiling.shape)
    )
    counts = counts.reshape(tiling.shape)
    result = tiling.averaged(lambda _, tile: np.stack([counts * tile, counts]), image)
    np.testing.assert_allclose(result, image, atol=1e-5)


def test_patches_are_windows_and_adding_them_is_the_adjoint(rng):
    image, values = rng.normal(size=(5, 6, 2)), rng.normal(size=(1, 12))
    centre = np.ravel_multi_index(([2], [3], [0]), image.shape)
    offsets, expected = patch_offsets(image.shape, (3, 2)), np.zeros(image.shape)
    expected[1:4, 2:4] = values.reshape(3, 2, 2)
    cut = values_at(jnp.asarray(image), centre, offsets)
    np.testing.assert_allclose(cut[0], image[1:4, 2:4].ravel(), 1e-6)
    np.testing.assert_allclose(
        added_at(image.shape, centre, offsets, jnp.asarray(values)), expected, 1e-6
    )


def test_the_box_mean_is_scipys(rng):
    image = rng.normal(size=(9, 4, 2))
    np.testing.assert_allclose(box_mean(image, (2, 3)), ndimage.uniform_filter(image, (5, 7, 1)))


def test_tall_and_wide_images_get_the_same_patch_and_so_the_same_compiled_code():
    assert near_cube(70, (288, 37)) == near_cube(70, (37, 288)) == near_cube(70, (512, 512))
