"""Linear maps with an adjoint, a norm and the structure that makes them cheap to invert."""

from jaxsapg.operators._base import Identity, Operator
from jaxsapg.operators._convolution import Convolution
from jaxsapg.operators._function import Function
from jaxsapg.operators._gradient import Gradient
from jaxsapg.operators._gram import Gram
from jaxsapg.operators._mask import Mask
from jaxsapg.operators._matrix import Matrix

__all__ = ["Convolution", "Function", "Gradient", "Gram", "Identity", "Mask", "Matrix", "Operator"]
