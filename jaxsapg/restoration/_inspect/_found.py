"""What is known of a kernel that came from the image itself, and when one counts as no blur."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsapg._core.arrays import Shape
from jaxsapg._core.host import gaussian_filter, xp
from jaxsapg._core.spectra import radii, transfer

# A camera in focus passes half the contrast at 0.3 cycles a pixel or so, and a soft one at this.
SOFT_FOCUS = 0.2
# In pixels. A few samples of the kernel's error give a variance only over some area.
_POOLING = 2.0


class FoundKernel(NamedTuple):
    """Its error comes from how the kernels of the image's quarters differ.

    Attributes:
        origin: Whether it was found from nothing, or from a start.
        harm: What those differences do to a result, over the change that deblurring makes; both as
            mean squares.
        noise: The white noise that would harm the result as much as that error does.
        filters: Along a first axis, what turns the scene into samples of the harm; or None.
    """

    origin: Literal["blind", "refined"]
    harm: float = 0.0
    noise: float = 0.0
    filters: np.ndarray | None = None

    def errors(self, scene: Any, space: Shape) -> Any:
        """The standard deviation that the kernel's error adds to each pixel of a scene."""
        if self.filters is None:
            return 0.0
        shape = tuple(scene.shape[axis] for axis in space)
        # Mirrored, the scene has no step where it wraps around.
        reach = {a: n // 2 for a, n in zip(space, self.filters.shape[1:], strict=True)}
        widths = [(reach.get(axis, 0),) * 2 for axis in range(scene.ndim)]
        modes = xp.fft.fftn(xp.pad(scene, widths, mode="symmetric"), axes=space)
        inside = tuple(slice(low, low + n) for (low, _), n in zip(widths, scene.shape, strict=True))
        grid, squares = tuple(n + 2 * reach[a] for a, n in zip(space, shape, strict=True)), 0.0
        for each in self.filters:
            gains = np.expand_dims(transfer(each, grid), sorted(set(range(scene.ndim)) - {*space}))
            squares += xp.fft.ifftn(modes * gains.astype(modes.dtype), axes=space).real[inside] ** 2
        return xp.sqrt(gaussian_filter(squares / len(self.filters), _POOLING, space))


def is_in_focus(kernel: np.ndarray, share: float = 0.5) -> bool:
    """Whether it passes so much of fine detail's contrast, on average over the directions."""
    shape = tuple(max(n, 128 // 2 ** (kernel.ndim // 3)) for n in kernel.shape)
    ring = abs(radii(shape) - SOFT_FOCUS) < math.sqrt(kernel.ndim) / min(shape)
    return bool(abs(transfer(kernel, shape))[ring].mean() > share)
