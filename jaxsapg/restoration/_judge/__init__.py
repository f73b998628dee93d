"""The sixth stage: what is wrong with a result, and whether to try again. It runs in NumPy."""

from jaxsapg.restoration._judge._verdict import Verdict, judge

__all__ = ["Verdict", "judge"]
