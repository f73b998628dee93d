"""Progress bars."""

import shutil
from typing import Any


def progress_bar(shown: bool, description: str, total: int, done: int = 0) -> Any:
    """A tqdm bar on standard error, which leaves no trace when it is closed."""
    from tqdm import tqdm

    # tqdm draws nothing on a terminal that reports no size, as in many containers.
    columns, rows = shutil.get_terminal_size()
    place: Any = {"ncols": columns - 1, "nrows": rows, "leave": False}
    return tqdm(total=int(total), initial=int(done), desc=description, disable=not shown, **place)
