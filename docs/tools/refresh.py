"""Run the pages that show output, and write that output and their figures afresh."""

import contextlib
import io
import re
from pathlib import Path

import matplotlib

DOCS = Path(__file__).parents[1]
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("tutorial_*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)


def refreshed(text):
    """The page, with each block of text that follows code replaced by what the code prints."""
    names = {"__name__": "__main__"}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block[1]}```\n" + (f"\n```text\n{lines}```\n" if block[2] else "")

    return BLOCK.sub(run, text)


if __name__ == "__main__":
    matplotlib.use("Agg")
    with contextlib.chdir(DOCS):
        for page in PAGES:
            page.write_text(refreshed(page.read_text()))
