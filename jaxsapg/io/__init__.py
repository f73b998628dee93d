"""Reading images, and saving and loading results."""

from jaxsapg.io._images import Image, read_image
from jaxsapg.io._store import Stored, load, save
from jaxsapg.io._text import read_text

__all__ = ["Image", "Stored", "load", "read_image", "read_text", "save"]
