"""Draws the manual's pictures again, by running the code that each page shows above them."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n!\[[^]]*\]\((images/[^)]*)\))?", re.DOTALL)


def draw(page: Path) -> None:
    """Run a page's code, and save each picture that follows a block."""
    names: dict[str, object] = {"__name__": __name__}
    for code, picture in BLOCK.findall(page.read_text()):
        exec(compile(code, str(page), "exec"), names)
        if picture:
            plt.savefig(DOCS / picture, dpi=80, bbox_inches="tight")
        plt.close("all")


if __name__ == "__main__":
    pages = [DOCS / f"{name}.md" for name in sys.argv[1:]] or sorted(DOCS.glob("*.md"))
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in pages:
            if any(picture for _, picture in BLOCK.findall(page.read_text())):
                draw(page)
