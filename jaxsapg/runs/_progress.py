"""Progress bars."""

from typing import Any


def progress_bar(shown: bool, description: str, total: int, done: int = 0) -> Any:
    """A tqdm bar on standard error, which leaves no trace when it is closed."""
    from tqdm import tqdm

    return tqdm(
        total=int(total), initial=int(done), desc=description, disable=not shown, leave=False
    )
