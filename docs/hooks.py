"""Puts the examples into the site, so that links to them work there as they do in a clone."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

EXAMPLES = Path(__file__).parents[1] / "examples"


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(EXAMPLES.glob("*.py")):
        page = f"# {path.name}\n\n```python\n{path.read_text()}```\n"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for path in EXAMPLES.glob("*.py"):
        markdown = markdown.replace(f"../examples/{path.name})", f"examples/{path.stem}.md)")
    return markdown
