"""The package is built as docs/architecture.md says."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "mrlr_torch"
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix("__init__").rstrip("."): path
    for path in PACKAGE.rglob("*.py")
}
TABLE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").partition("| part |")[2].split("\n\n")[0]
LEVELS = {
    name: level
    for level, row in enumerate(TABLE.splitlines()[2:])
    for name in re.findall(r"`(\w+)/?`", row.split("|")[1])
}


def imports(module):
    """The modules of ours that one imports, also within functions or for annotations alone."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if path.partition(".")[0] == "mrlr_torch":
                    name = path.partition(".")[2]
                    yield name if name in MODULES else name.rpartition(".")[0]


def part(module):
    return module.partition(".")[0]


def test_the_table_names_every_part():
    assert {part(module) for module in MODULES} - {"", "__main__"} == LEVELS.keys()


def test_imports_run_downwards():
    upwards = [
        f"{module} imports {other or 'the package'}"
        for module in MODULES.keys() - {"", "__main__"}
        for other in imports(module)
        if LEVELS.get(part(other), -1) < LEVELS[part(module)] and (module, other) != ("pipeline", "")
    ]
    assert upwards == []


def test_no_imports_run_in_a_circle():
    order = TopologicalSorter({module: set(imports(module)) - {module} for module in MODULES}).static_order()
    assert set(order) == MODULES.keys()


def test_reading_and_writing_calibrates_nothing():
    used = {other for module in MODULES if part(module) == "io" for other in imports(module)}
    assert {other for other in used if part(other) == "corrections"} == {"corrections.choice"}


@pytest.mark.parametrize("module", [m for m in MODULES if LEVELS.get(part(m), 0) >= LEVELS["methods"]])
def test_numerical_code_opens_no_file_and_prints_nothing(module):
    calls = [
        node.func for node in ast.walk(ast.parse(MODULES[module].read_bytes())) if isinstance(node, ast.Call)
    ]
    names = {getattr(call, "id", None) or getattr(call, "attr", None) for call in calls}
    assert module == "memory" or not names & {"print", "open", "read_text", "read_bytes", "write_text"}


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert {str(folder) for folder in folders if not (PACKAGE / folder).is_dir()} == {"examples", "release"}
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= {str(folder) for folder in folders}
