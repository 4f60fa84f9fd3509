"""The shape of the package, as docs/extending.md gives it."""

import ast
import graphlib

import pytest
from cases import ROOT

# A part may import itself and those below it.
ORDER = [
    {"__main__", "cli"},
    {"commands"},
    {"training"},
    {"experiments"},
    {""},  # the package's own exports
    {"io"},
    {"baselines", "linear", "priors"},
    {"solvers"},
    {"learning"},
    {"channels", "constraints"},
    {"downlink"},
    {"utilities", "modem"},
    {"kernels"},
    {"numerics"},
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "unfold").rglob("*.py")
}


def imports(module):
    """Each module and name that it takes from the package, however late and for whatever use."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names if node.module in TREES else ():
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module, alias.name


def part(module):
    return [*module.split("."), ""][1]


def height(module):
    return next(-place for place, names in enumerate(ORDER) if part(module) in names)


@pytest.mark.parametrize("module", sorted(TREES))
def test_imports_run_down_and_take_no_private_name(module):
    for other, name in imports(module):
        assert height(other) <= height(module), other
        assert other != "unfold" or name == "__version__", "import from the defining module"
        assert not name.startswith("_") or name.endswith("__"), name


def test_there_is_no_circle():
    graph = {module: {other for other, _ in imports(module)} for module in TREES}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(TREES)


def test_one_folder_calls_the_kernels():
    outside = [module for module in TREES if part(module) != "kernels"]
    callers = [
        module
        for module in outside
        if any(part(other) == "kernels" for other, _ in imports(module))
        or "'unfold.kernels" in ast.unparse(TREES[module])
    ]
    assert callers and all(module.startswith("unfold.solvers.fused.") for module in callers)


def test_the_core_imports_none_of_its_siblings_and_only_the_plan_the_kernels():
    for module in TREES:
        others = {other for other, _ in imports(module) if other.startswith("unfold.solvers")}
        if module.startswith("unfold.solvers.core"):
            assert all(other.startswith("unfold.solvers.core.") for other in others), module
        elif part(module) == "solvers" and not module.startswith("unfold.solvers.fused"):
            fused = any(other.startswith("unfold.solvers.fused") for other in others)
            assert fused == (module == "unfold.solvers.plan"), module


def test_no_module_reaches_into_anothers_private_members():
    defined = {}
    for module, tree in TREES.items():
        nodes = [*ast.walk(tree)]
        stored = [
            n.attr
            for n in nodes
            if isinstance(getattr(n, "ctx", 0), ast.Store) and hasattr(n, "attr")
        ]
        named = [n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef)]
        assigned = [n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
        defined[module] = {name for name in stored + named + assigned if name[0] == "_" != name[-1]}
    ours = set().union(*defined.values()) - {"_cache"}  # Numba has one too
    for module, tree in TREES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert used & ours <= defined[module], module
