"""Write a module for POT, with its tests and an example, from the solver's own source.

`module.py` imports what it needs of the solver. Each such import is replaced by the definitions
themselves, and the array API in them by POT's `ot.backend`.
"""

import argparse
import ast
import re
from pathlib import Path

HERE = Path(__file__).parent
SOURCES = "_potential", "_reader", "_iterate", "_bound", "_measure", "_converge"
COPIES = {"checks.py": "test/test_beta.py", "example.py": "examples/others/plot_beta_ot.py"}
MARKER = "# The solver goes here.\n"

TRANSLATIONS = {
    r"\bnamespace\(": "get_backend(",
    r"\bxp\b": "nx",
    r"\bArray\b": "Any",
    r"(get_backend\(\w+\))\.ceil\((\w+)\)": r"-\1.floor(-\2)",
    # POT's solvers show no progress bar and are never traced.
    r" *progress\.\w+\(.*\)\n": "",
    r"= .* if is_traced\(\w+\) else ": "= ",
    r"if not is_traced\(.*\):\n +": "",
}


def definitions(path: Path) -> dict[str, str]:
    """Each top-level name of a file, with the lines that define it."""
    text = path.read_text(encoding="utf-8")
    lines, found = text.splitlines(keepends=True), {}
    for node in ast.parse(text).body:
        source = "".join(lines[node.lineno - 1 : node.end_lineno])
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found[node.name] = f"\n\n{source}\n\n"
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            found |= dict.fromkeys(names_in(source, ast.Store), source)
    return found


def names_in(source: str, use: type = ast.Load) -> set[str]:
    nodes = ast.walk(ast.parse(source))
    return {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, use)}


def solver_source(template: str) -> str:
    """The definitions that `template` uses, and those that they use in turn."""
    known: dict[str, str] = {}
    for name in SOURCES:
        known |= definitions(HERE.parent / "ot_beta" / f"{name}.py")
    needed, fresh = set(), names_in(template)
    while fresh := (fresh & known.keys()) - needed:
        needed |= fresh
        fresh = set().union(*(names_in(known[name]) for name in fresh))
    source = "".join(dict.fromkeys(lines for name, lines in known.items() if name in needed))
    for pattern, replacement in TRANSLATIONS.items():
        source = re.sub(pattern, replacement, source)
    return source


def write_port(folder: Path) -> None:
    template = (HERE / "module.py").read_text(encoding="utf-8")
    module = re.sub(r"from ot_beta\S* import (\([^)]*\)|.*)\n", "", template)
    module = re.sub(r"  # noqa: .*", "", module).replace("from ot.", "from .")
    module = re.sub(r"\n{4,}", "\n\n\n", module.replace(MARKER, solver_source(template)))
    files = {target: (HERE / name).read_text(encoding="utf-8") for name, target in COPIES.items()}
    for target, text in (files | {"ot/beta.py": module.replace("\n\n\nfrom", "\n\nfrom")}).items():
        path = folder / target
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        print(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m port", description=__doc__)
    parser.add_argument("folder", type=Path, help="a checkout of POT, or a new folder")
    write_port(parser.parse_args().folder)
