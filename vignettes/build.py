"""Run the Python blocks of Markdown pages, and write what each prints into the block after it.

With no arguments, every vignette and the README are refreshed, pictures included. With --check,
those and the docs are run in a scratch folder, and nothing is written.
"""

import argparse
import contextlib
import io
import os
import re
import tempfile
import textwrap
import warnings
from pathlib import Path

import pandas as pd

from kdbformula import KDBWarning

HERE = Path(__file__).resolve().parent
# A block opened with "```py" rather than "```python" is shown but not run.
BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def show_warning(message, category, *details):
    print(textwrap.fill(f"{category.__name__}: {message}", 100, subsequent_indent="    "))


def run(page):
    """The page's text, with fresh output."""
    namespace = {}

    def execute(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("always", KDBWarning)
            warnings.showwarning = show_warning
            exec(compile(match[2], page.name, "exec"), namespace)
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        return match[1] + (f"\n```text\n{output}\n```\n" if output else "")

    return BLOCK.sub(execute, page.read_text(encoding="utf-8"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=lambda name: Path(name).resolve())
    parser.add_argument("--check", action="store_true")
    arguments = parser.parse_args()
    docs = sorted(HERE.parent.glob("docs/*.md")) if arguments.check else []
    pages = arguments.pages or [HERE.parent / "README.md", *sorted(HERE.glob("*.md")), *docs]

    pd.set_option("display.width", 120, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "figures").mkdir()
        os.chdir(scratch if arguments.check else HERE)
        for page in pages:
            text = run(page)
            if not arguments.check:
                page.write_text(text, encoding="utf-8")
            print("ran", page.name)
        os.chdir(HERE)


if __name__ == "__main__":
    main()
