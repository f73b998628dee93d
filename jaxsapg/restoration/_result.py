"""What `restore` returns."""

import dataclasses

import numpy as np
from jaxtyping import Float


class RestorationWarning(UserWarning):
    """`restore` returned an image, but something about it needs attention."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Restoration:
    """A restored image and the parameters behind it, all in the units of the input.

    Attributes:
        image: The MAP estimate, with the shape of the input.
        theta: The weight of the prior.
        sigma: The standard deviation of the noise.
        converged: Whether both the estimation and the MAP solver converged.
        std: The posterior standard deviation of each pixel, if it was asked for.
        residual: The data minus the blurred `image`; 0 at unobserved pixels.
        trace: For each parameter estimated by SAPG its iterates, and under `"step"` their numbers.
        smoothing: The Huber knee c under which θ was estimated; None if θ was given.
        warnings: The text of each warning that was issued.
    """

    image: Float[np.ndarray, "..."]
    theta: float
    sigma: float
    converged: bool
    std: Float[np.ndarray, "..."] | None
    residual: Float[np.ndarray, "..."]
    trace: dict[str, np.ndarray]
    smoothing: float | None
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        size = "×".join(map(str, self.image.shape))
        verdict = "converged" if self.converged else "not converged"
        return f"Restoration({size}, theta={self.theta:.4g}, sigma={self.sigma:.4g}, {verdict})"
