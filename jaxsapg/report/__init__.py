"""One self-contained HTML page about a restoration."""

from jaxsapg.report._page import render
from jaxsapg.report._source import Source

__all__ = ["Source", "render"]
