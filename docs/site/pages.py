"""MkDocs hooks that add the pages from outside docs/, and point the repository's links at them."""

import ast
import os
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted(ROOT.glob("examples/**/*.py"))
# Where each file from outside docs/ stands in the site.
PLACES = {
    ROOT / "README.md": "index.md",
    ROOT / "examples": "examples/index.md",
    **{path: path.relative_to(ROOT).with_suffix(".md").as_posix() for path in EXAMPLES},
    **{path: f"plugins/{path.parent.name}.md" for path in ROOT.glob("plugins/*/README.md")},
}
SOURCES = {place: path for path, place in PLACES.items()}
# A public name goes to the first page whose pattern fits the module that defines it.
API_PAGES = {
    "Methods": r"algorithms",
    "Writing a method": r"core\.(algorithm|fields|state|task|traits)|registry",
    "Comparing": r"experiments|problems|core\.solver",
    "Minimising": r"",
}
API_OPTIONS = {
    "randjax.Algorithm": "inherited_members: true",
    "randjax.Results": "inherited_members: true",
    "randjax.Status": "show_if_no_docstring: true",
    **{f"randjax.{marker}": "members: false" for marker in ("Choice", "Integer", "Real")},
}
CODE_OR_LINK = re.compile(
    r"```.*?```|`[^`\n]*`|\[([^][]*)\]\((?!https?:)([^)#\s]+)(#[^)]*)?\)", re.DOTALL
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for place, text in [*_outside_pages(), *_api_pages()]:
        is_listed = place == "examples/index.md" or not place.startswith("examples/")
        level = InclusionLevel.INCLUDED if is_listed else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, place, content=text, inclusion=level))
    pages = files.documentation_pages(inclusion=InclusionLevel.is_in_nav)
    config.nav = _expand(config.nav, [page.src_uri for page in pages])
    return files


def on_page_markdown(markdown: str, page: Page, **context: Any) -> str:
    place = page.file.src_uri
    folder = SOURCES.get(place, ROOT / "docs" / place).parent

    def relink(match: re.Match[str]) -> str:
        text, path, anchor = match.groups("")
        if not path:
            return match[0]
        target = Path(os.path.normpath(folder / path))
        if target.exists() and target not in PLACES and not target.is_relative_to(ROOT / "docs"):
            return text  # Source code is not part of the site.
        there = PLACES.get(target) or Path(os.path.relpath(target, ROOT / "docs")).as_posix()
        return f"[{text}]({posixpath.relpath(there, posixpath.dirname(place) or '.')}{anchor})"

    return CODE_OR_LINK.sub(relink, markdown)


def _outside_pages() -> Iterator[tuple[str, str]]:
    rows = []
    for path, place in sorted(PLACES.items()):
        if path.suffix == ".md":
            yield place, path.read_text("utf-8")
        elif path.suffix == ".py":
            name, source = path.relative_to(ROOT).as_posix(), path.read_text("utf-8")
            summary = (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
            rows.append(f"| [{name.removeprefix('examples/')}]({name}) | {summary} |")
            yield place, f"# {name}\n\n```python\n{source}```\n"
    yield "examples/index.md", "\n".join(["# Examples\n", "| Script | Shows |", "|---|---|", *rows])


def _api_pages() -> Iterator[tuple[str, str]]:
    """A page for each public module, and the top-level names by topic."""
    topics: dict[str, list[str]] = {title: [] for title in reversed(API_PAGES)}
    modules = {}
    for node in ast.parse((ROOT / "randjax/__init__.pyi").read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom):
            origin, name = node.module or "", node.names[0].name
            path = ROOT.joinpath("randjax", *origin.split("."), name)
            sources = [path / "__init__.py", path.with_suffix(".py")]
            if origin in ("", "experiments") and (found := [p for p in sources if p.exists()]):
                modules[f"randjax.{name}"] = _exports(found[0])
            else:
                title = next(t for t, pattern in API_PAGES.items() if re.match(pattern, origin))
                topics[title].append(name)
    for title, names in topics.items():
        yield _api_page(title, "", [f"randjax.{name}" for name in sorted(names, key=str.swapcase)])
    for module, (summary, names) in sorted(modules.items()):
        yield _api_page(module, summary, [f"{module}.{name}" for name in names])


def _exports(path: Path) -> tuple[str, list[str]]:
    """A module's docstring and its `__all__`."""
    tree = ast.parse(path.read_text("utf-8"))
    values = {ast.unparse(n.targets[0]): n.value for n in tree.body if isinstance(n, ast.Assign)}
    return ast.get_docstring(tree) or "", ast.literal_eval(values["__all__"])


def _api_page(title: str, summary: str, names: list[str]) -> tuple[str, str]:
    stem = title.removeprefix("randjax.").lower().replace(" ", "_")
    return f"api/{stem}.md", "\n\n".join([f"# {title}", summary, *map(_api_entry, names)])


def _api_entry(name: str) -> str:
    options, last = API_OPTIONS.get(name, ""), name.rpartition(".")[2]
    if ROOT.joinpath(*name.split(".")).with_suffix(".py").exists():  # A module has the same name.
        name, options = f"{name}.{last}", f"heading: {name}"
    return f"::: {name}\n    options: {{{options}}}"


def _expand(entries: Any, left: list[str]) -> list[Any]:
    """The navigation with its patterns filled from `left`, and without empty sections."""
    expanded: list[Any] = []
    for entry in entries:
        title, content = next(iter(entry.items())) if isinstance(entry, dict) else (None, entry)
        if isinstance(content, list):
            expanded += [{title: section}] if (section := _expand(content, left)) else []
            continue
        is_pattern = "*" in content
        found = [page for page in left if PurePosixPath(f"/{page}").match(f"/{content}")]
        expanded += found if is_pattern else [entry]
        left[:] = [page for page in left if page not in found]
    return expanded
