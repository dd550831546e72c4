"""MkDocs hooks. On the site, ``<!-- source: PATH -->`` becomes that file's text; in a plain page it is invisible."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCE = re.compile(r"(?m)^<!-- source: (\S+) -->$")


def on_page_markdown(markdown, **_):
    return SOURCE.sub(lambda found: _listing(found[1]), markdown)


def _listing(path):
    return f'```python title="{path}"\n{(ROOT / path).read_text(encoding="utf-8")}```'
