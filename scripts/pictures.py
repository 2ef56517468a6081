"""Makes the manual's pictures, and the notebooks' outputs, again. All are of simulated data.

    python scripts/pictures.py manual [DEMO]    # DEMO is a finished demo's folder, to save time
    python scripts/pictures.py notebooks [NAME ...]

It needs the `test` extra, and Chromium for the pictures of the report.
"""

import base64
import io
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from playwright.sync_api import sync_playwright

import sbt_jax
from sbt_jax import report
from sbt_jax.data.label import SIMULATED, read_label

ROOT = Path(__file__).resolve().parent.parent
FIGURES = {
    "biology": (report.biology, "fit"),
    "grid-profiles": (report.grid_profiles, "grid"),
    "retrospective": (report.retrospective, "fit"),
    "fans": (report.fans, "projection"),
    "rule-terms": (report.decision_terms, "projection"),
}


def small(png: bytes) -> bytes:
    """With few colours, a picture takes a third of the room."""
    result = io.BytesIO()
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(result, "png", optimize=True)
    return result.getvalue()


def of_the_report(page_file: Path) -> dict[str, bytes]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1240, "height": 900})
        page.goto(page_file.resolve().as_uri())
        pictures = {"summary": page.screenshot()}
        box = page.locator("#summary .item.small").first.bounding_box()
        box["width"] = page.locator("#summary .items").bounding_box()["width"]
        pictures["outlook"] = page.screenshot(clip=box, full_page=True)
        page.get_by_role("tab", name="Kobe").click()
        for test in ("Reference set", "High recruitment (rechigh)"):
            page.get_by_role("checkbox", name=test).uncheck()
        return pictures | {"explorer": page.locator("#explorer").screenshot()}


def manual(folder: Path) -> None:
    if not folder.exists():
        sbt_jax.demo(folder)
    if read_label(folder / "data") != SIMULATED:
        sys.exit(f"{folder} is not a demo's folder. The manual shows simulated data only.")
    if not (folder / "fit" / "diagnostics").exists():
        sbt_jax.diagnose(
            folder / "fit", {"diagnose": {"jitters": 0, "self_tests": 0, "profiles": []}}
        )
    pictures = of_the_report(folder / "report.html")
    for name, (draw, run) in FIGURES.items():
        draw(folder / run).savefig(png := io.BytesIO(), format="png", dpi=100)
        pictures[name] = png.getvalue()
    for name, png in pictures.items():
        (ROOT / "docs" / "pictures" / f"{name}.png").write_bytes(small(png))


def notebook(path: Path, scratch: str) -> None:
    book = nbformat.read(path, as_version=4)
    where = {"metadata": {"path": scratch}}
    NotebookClient(book, timeout=None, record_timing=False, resources=where).execute()
    for cell in (cell for cell in book.cells if "outputs" in cell):
        # Libraries' own messages name paths on this machine.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    for output in (output for cell in book.cells for output in cell.get("outputs", [])):
        if png := output.get("data", {}).get("image/png"):
            output["data"]["image/png"] = base64.b64encode(small(base64.b64decode(png))).decode()
    nbformat.write(book, path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        match sys.argv[1:]:
            case ["manual", *given] if len(given) < 2:
                manual(Path(*given or [scratch, "demo"]))
            case ["notebooks", *names]:
                every = sorted((ROOT / "notebooks").glob("*.ipynb"))
                for path in [ROOT / "notebooks" / f"{name}.ipynb" for name in names] or every:
                    notebook(path, scratch)
            case _:
                sys.exit(__doc__)
