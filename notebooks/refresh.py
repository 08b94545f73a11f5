"""Run the notebooks and store them with small outputs: python notebooks/refresh.py [FILE ...]"""

import base64
import hashlib
import io
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
_PICTURE = re.compile(r"(?<=data:image/png;base64,)[^\"]+")


def digest(notebook: nbformat.NotebookNode) -> str:
    """Stored with the outputs, it tells whether they are those of the present code."""
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    return hashlib.sha256(code.encode()).hexdigest()[:16]


def refresh(path: Path, folder: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    options = {"record_timing": False, "coalesce_streams": True}
    NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if _is_kept(output)]
        for output in cell.outputs:
            _shrink(output, f"{folder}/")
    kept = {"kernelspec": notebook.metadata.kernelspec, "language_info": {"name": "python"}}
    notebook.metadata = nbformat.from_dict(kept | {"code_digest": digest(notebook)})
    nbformat.write(notebook, path)


def _is_kept(output: nbformat.NotebookNode) -> bool:
    """Warnings and the progress bar are for whoever runs the notebook."""
    if output.get("name") == "stderr":
        print(output.text, end="", file=sys.stderr)
        return False
    return output.output_type != "display_data" or "image/png" in output.data


def _shrink(output: nbformat.NotebookNode, folder: str) -> None:
    if "text" in output:
        output.text = output.text.replace(folder, "")
        return
    data = {"text/plain": output.data["text/plain"].replace(folder, "")}
    if "image/png" in output.data:
        data["image/png"] = _smaller(output.data["image/png"])
    if _PICTURE.search(page := output.data.get("text/html", "")):  # results, and not any Dataset
        data["text/html"] = _PICTURE.sub(lambda found: _smaller(found[0]), page.replace(folder, ""))
    output.data = data


def _smaller(png: str) -> str:
    image, small = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(small, "png", optimize=True)
    return base64.b64encode(small.getvalue()).decode()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as shared:
        for each in map(Path, sys.argv[1:] or NOTEBOOKS):
            refresh(each, Path(shared).resolve())
            print(f"Stored {each.name}, {each.stat().st_size / 1e3:.0f} kB")
