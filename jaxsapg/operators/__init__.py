"""Linear maps with an adjoint, a norm and the structure that makes them cheap to invert."""

from jaxsapg.operators._algebra import Composition
from jaxsapg.operators._base import Operator, as_operator
from jaxsapg.operators._coils import MultiCoil
from jaxsapg.operators._complex import Complex
from jaxsapg.operators._convolution import Convolution
from jaxsapg.operators._decay import Decay
from jaxsapg.operators._diagonal import Diagonal
from jaxsapg.operators._downsample import Downsample
from jaxsapg.operators._fan_beam import FanBeam
from jaxsapg.operators._fourier_basis import Fourier
from jaxsapg.operators._fourier_sampling import FourierSampling, radial_mask
from jaxsapg.operators._function import Function
from jaxsapg.operators._gradient import Gradient, Hessian
from jaxsapg.operators._gram import Basis, Gram
from jaxsapg.operators._haar_frame import HaarFrame
from jaxsapg.operators._isometries import Identity
from jaxsapg.operators._mask import Mask
from jaxsapg.operators._matrix import Matrix
from jaxsapg.operators._non_uniform import NonUniformFourier
from jaxsapg.operators._probed import Probed
from jaxsapg.operators._radon import Radon
from jaxsapg.operators._sparse import Sparse
from jaxsapg.operators._stack import Stack
from jaxsapg.operators._tabulated import Tabulated
from jaxsapg.operators._varying_blur import VaryingBlur
from jaxsapg.operators._wavelet import Wavelet

__all__ = [
    "Basis",
    "Complex",
    "Composition",
    "Convolution",
    "Decay",
    "Diagonal",
    "Downsample",
    "FanBeam",
    "Fourier",
    "FourierSampling",
    "Function",
    "Gradient",
    "Gram",
    "HaarFrame",
    "Hessian",
    "Identity",
    "Mask",
    "Matrix",
    "MultiCoil",
    "NonUniformFourier",
    "Operator",
    "Probed",
    "Radon",
    "Sparse",
    "Stack",
    "Tabulated",
    "VaryingBlur",
    "Wavelet",
    "as_operator",
    "radial_mask",
]
