"""Run a tutorial, and turn it into Markdown with its output."""

from pathlib import Path
from tempfile import TemporaryDirectory

import jupytext
from nbclient import NotebookClient
from nbconvert import MarkdownExporter
from traitlets.config import Config


def executed(path: Path) -> tuple[str, dict[str, bytes]]:
    """The page, and its pictures by file name. An error in any cell is raised."""
    notebook = jupytext.read(path)
    with TemporaryDirectory() as folder:  # The kernel talks through files there, not over TCP.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        NotebookClient(notebook, kernel_name="python3", timeout=600, config=config).execute()
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    return text.replace("![png]", "![The plot that this cell draws]"), resources["outputs"]
