"""From a scene on the grid back to the image and its units."""

from typing import Any, NamedTuple

import numpy as np

from jaxsapg._core.host import gaussian_filter, xp
from jaxsapg._core.observed import Observed
from jaxsapg.restoration._calibrate._posing import Calibration
from jaxsapg.restoration._inspect import Curve
from jaxsapg.restoration._plan import Decisions, Grid

# In pixels. It holds about 300 of them, which give a share to 0.03.
_NEIGHBOURHOOD = 5.0


class Rescaling(NamedTuple):
    """It holds arrays alone, so that a result can keep it and be pickled."""

    grid: Grid
    calibration: Calibration
    floor: Any
    dark: Any
    # The factor on each channel's light above `dark` that makes it add up to that of the data.
    brightening: Any
    removed_level: float
    # Where the image has no-data values, which are returned as they are, and that image; or None.
    no_data: tuple[np.ndarray, Any] | None
    curve: Curve | None
    # What clipping at black added to the mean of each pixel.
    lift: Any

    @staticmethod
    def of(
        plan: Decisions, y: Any, calibration: Calibration, brightening: Any, lift: Any
    ) -> "Rescaling":
        facts = plan.facts
        no_data = None if facts.no_data is None else (facts.no_data, y)
        return Rescaling(
            plan.grid,
            calibration,
            plan.floor,
            plan.dark,
            brightening,
            facts.options.removed_level,
            no_data,
            facts.corrections.curve,
            lift,
        )

    def __call__(self, x: Any, *, is_spread: bool = False) -> Any:
        values = self.grid.cropped(x) * self.calibration.scale
        if is_spread and self.curve is not None:
            raise ValueError(
                "under a tone curve a spread depends on the scene; pass samples through to_image, "
                "and take the spread of the images"
            )
        if is_spread:
            return values
        scene = values + self.calibration.offset - self.lift
        scene = scene if self.floor is None else xp.maximum(scene, self.floor)
        image = self.dark + self.brightening * (scene - self.dark) - self.removed_level
        image = image if self.curve is None else self.curve.redone(image)
        return image if self.no_data is None else xp.where(*self.no_data, image)


def clipping_lift(plan: Decisions, observed: Observed, std: Any) -> Any:
    """By how much clipping at black raises a photograph's mean, under noise of the level `std`.

    It is small in the light, but a tone curve magnifies it. For Gaussian noise it follows from the
    share of the pixels nearby that are clipped. Under a blur those are bounds, and raise nothing.
    """
    lower = plan.facts.noise.detector.lower
    if plan.facts.corrections.curve is None or lower is None or observed.psf is not None:
        return 0.0
    from scipy import stats

    depths = np.linspace(4, 0, 41)
    shares, densities = stats.norm.sf(depths), stats.norm.pdf(depths)
    lifts = densities - depths * shares
    spreads = np.sqrt((depths**2 + 1) * (1 - shares) + depths * densities - (depths + lifts) ** 2)
    is_clipped = (observed.y == lower) & (True if observed.mask is None else observed.mask)
    nearby = gaussian_filter(1.0 * is_clipped, _NEIGHBOURHOOD, observed.space)
    return std * xp.interp(nearby, shares, lifts / spreads)


def light(observed: Observed, field: Any, dark: Any) -> Any:
    """The sum of each channel above the dark level, over the observed pixels."""
    seen = True if observed.mask is None else observed.mask
    return xp.sum((field - dark) * seen, observed.space, keepdims=True)


def light_ratio(recorded: Any, kept: Any) -> Any:
    """The factor that makes the light of a result add up to the data's, within a factor of two."""
    return xp.clip(recorded / xp.where(kept > 0, kept, np.inf), 0.5, 2)


def brightening_of(plan: Decisions, observed: Observed, prediction: Any) -> Any:
    """A prior dims whatever is bright. Where the data there count for less, that light is lost."""
    detector = plan.facts.noise.detector
    if not detector.counts_photons:
        return 1.0
    recorded = xp.clip(
        prediction, -np.inf if detector.lower is None else detector.lower, detector.upper
    )
    return light_ratio(light(observed, observed.y, plan.dark), light(observed, recorded, plan.dark))
