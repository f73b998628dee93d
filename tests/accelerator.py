"""Makes a CPU round the factors of a product as a TPU does, unless a precision is asked for."""

import sys
from pathlib import Path

import jax
from jax.extend.core import primitives

# Of the mantissa. GPUs keep 10.
BITS = 7
_ROOT = Path(__file__).parents[1]
_LIBRARY, _OWN = str(_ROOT / "jaxsapg"), (str(_ROOT / "tests"), str(_ROOT / "experiments"))


def _is_from_the_library():
    frame = sys._getframe(2)
    while frame and not frame.f_code.co_filename.startswith((_LIBRARY, *_OWN)):
        frame = frame.f_back
    return frame is not None and frame.f_code.co_filename.startswith(_LIBRARY)


def _rounded(factor):
    if factor.dtype == "complex64":
        return jax.lax.complex(_rounded(factor.real), _rounded(factor.imag))
    return jax.lax.reduce_precision(factor, 8, BITS) if factor.dtype == "float32" else factor


def round_products():
    for primitive in (primitives.dot_general_p, primitives.conv_general_dilated_p):

        def bind(*factors, _bind=primitive.bind, **options):
            if options["precision"] is None:
                factors = list(map(_rounded, factors)) if _is_from_the_library() else factors
                # Or a test's own product would be rounded when the library differentiates it.
                options["precision"] = (jax.lax.Precision.HIGHEST,) * 2
            return _bind(*factors, **options)

        primitive.bind = bind
