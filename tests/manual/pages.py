"""The pages of the manual, and the snippets in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page, *languages):
    return [each for each in FENCE.findall(PAGES[page].read_text()) if each[0] in languages]


def prose(path):
    return FENCE.sub("", path.read_text())


def pages_with(*languages):
    return [page for page in PAGES if blocks(page, *languages)]
