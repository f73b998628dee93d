"""The MkDocs hook that runs the tutorials and makes a page of each.

`python docs/_tutorials.py [NOTEBOOK ...]` runs them too, and stores their outputs in place.
"""

import functools
import os
import re
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

_OUR_WARNINGS = re.compile(r"\b(Restoration|Sampling|Read)Warning: .*")


class _Notebook(File):
    def is_documentation_page(self) -> bool:
        return True


def executed(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs. An error in it, or one of our warnings, is raised."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        client = nbclient.NotebookClient(notebook, record_timing=False, coalesce_streams=True)
        try:
            client.execute(cwd=folder)
        except nbclient.exceptions.CellExecutionError as error:
            raise PluginError(f"the tutorial {path.name} failed: {error}") from None
    for cell in notebook.cells:
        for output in [each for each in cell.get("outputs", []) if each.get("name") == "stderr"]:
            if warning := _OUR_WARNINGS.search(output.text):
                raise PluginError(f"the tutorial {path.name} gave a {warning[0]}")
            cell.outputs.remove(output)  # other libraries' notices name this machine's paths
    return notebook


def _markdown(notebook: nbformat.NotebookNode) -> str:
    blocks = []
    for cell in notebook.cells:
        if cell.cell_type != "code":
            blocks.append(cell.source)
            continue
        blocks.append(f"```python\n{cell.source}\n```")
        for output in cell.outputs:
            data = output.get("data") or {"text/plain": output.text}
            if "image/png" in data:
                blocks.append(f'<img alt="Figure" src="data:image/png;base64,{data["image/png"]}">')
            elif "text/html" in data:  # the theme styles only tables that have no class
                blocks.append(data["text/html"].replace(' border="1" class="dataframe"', ""))
            else:
                blocks.append(f"```text\n{data['text/plain'].rstrip()}\n```")
    return "\n\n".join(blocks)


@functools.cache
def _page(path: Path, _modified: float) -> str:
    """`mkdocs serve` runs a tutorial again only if it has changed."""
    is_stored = os.environ.get("JAXSAPG_TUTORIALS") == "stored"
    return _markdown(nbformat.read(path, 4) if is_stored else executed(path))


def on_startup(**_):
    """With this event, MkDocs keeps the module and its cache from one build to the next."""


def on_files(files, config):
    notebooks = [file for file in files if file.src_uri.endswith(".ipynb")]
    paths = [Path(file.abs_src_path) for file in notebooks]
    with ThreadPoolExecutor(2) as threads:
        pages = list(threads.map(lambda path: _page(path, path.stat().st_mtime), paths))
    for file, page in zip(notebooks, pages, strict=True):
        files.remove(file)
        files.append(_Notebook.generated(config, file.src_uri, content=page))
    return files


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or Path(__file__).parent.glob("tutorials/*.ipynb")):
        nbformat.write(executed(path), path)
        print(f"stored the outputs of {path.name}")
