"""Writes docs/api.md from the docstrings of the public names."""

import ast
import inspect
import textwrap
from pathlib import Path
from typing import Any

import sbt_jax
import sbt_jax.report

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
HEAD = """\
# Python API

`python scripts/api_reference.py` writes this page from the docstrings. These names stay working in
later releases; other modules may change. Array types name their axes.

| Type | May be |
|---|---|
| `Config` | `Settings`, a dictionary whose keys may be dotted, a TOML file, a study's name, a list of these, or `None` |
| `Folder` | a path |
| `Data` | a folder of inputs, or a dictionary of data frames by the names of the files |
| `Changes` | a dictionary of new values by name, or `None` |
"""
ENGINE = ["load_model", "Model", "Estimate", "StockSeries", "Biology", "load_futures", "Futures"]


def definition(named: Any) -> tuple[Any, list[str]]:
    source = textwrap.dedent(inspect.getsource(inspect.unwrap(named)))
    return ast.parse(source).body[0], source.splitlines()


def signature(node: ast.FunctionDef) -> str:
    result = ast.unparse(node.returns).strip("'")
    if any(ast.unparse(each).endswith("property") for each in node.decorator_list):
        return f"{node.name}: {result}"
    arguments = ast.unparse(node.args).removeprefix("self").removeprefix(", ")
    return f"{node.name}({arguments}) -> {result}"


def entry(name: str, named: Any) -> str:
    node, lines = definition(named)
    parts = [f"### {name}"]
    if isinstance(node, ast.FunctionDef):
        return "\n\n".join([*parts, f"`{signature(node)}`", ast.get_docstring(node)])
    members = []
    for member in node.body:
        if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
            text = " ".join((ast.get_docstring(member) or "").split())
            members.append(f"- `{signature(member)}`" + f"<br>{text}" * bool(text))
        elif isinstance(member, ast.AnnAssign) and name != "Settings":
            remark = lines[member.lineno - 1].partition("  # ")[2]
            field = f"{ast.unparse(member.target)}: {ast.unparse(member.annotation)}"
            members.append(f"- `{field}`" + f", {remark}" * bool(remark))
    return "\n\n".join(filter(None, [*parts, ast.get_docstring(node), "\n".join(members)]))


def page() -> str:
    others = sorted(set(sbt_jax.__all__) - {*ENGINE, "Config"}, key=str.lower)
    sections = {
        "The engine": (sbt_jax, ENGINE),
        "Commands, runs and procedures": (sbt_jax, others),
        "Figures, in `sbt_jax.report`": (sbt_jax.report, sbt_jax.report.__all__),
    }
    parts = [HEAD.rstrip()]
    for title, (module, names) in sections.items():
        parts += [f"## {title}", *(entry(name, getattr(module, name)) for name in names)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
