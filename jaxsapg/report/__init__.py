"""One self-contained HTML page about a restoration."""

from jaxsapg.report._page import render

__all__ = ["render"]
