"""Reading and writing images, and saving and loading results."""

from jaxsapg.io._files import ReadWarning, read_image, write_image
from jaxsapg.io._image import Image
from jaxsapg.io._store import Stored, load, save
from jaxsapg.io._text import read_text
from jaxsapg.io._units import Scale

__all__ = [
    "Image",
    "ReadWarning",
    "Scale",
    "Stored",
    "load",
    "read_image",
    "read_text",
    "save",
    "write_image",
]
