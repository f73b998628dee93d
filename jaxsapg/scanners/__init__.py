"""From a CT or MRI scanner's own numbers to the data and the operator, in NumPy."""

from jaxsapg.scanners._mri import coil_covariance, coil_sensitivities, whiten_coils
from jaxsapg.scanners._tomography import attenuation, centre_of_rotation

__all__ = [
    "attenuation",
    "centre_of_rotation",
    "coil_covariance",
    "coil_sensitivities",
    "whiten_coils",
]
