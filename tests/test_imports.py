"""Packages import only those below them, so that data moves one way."""

import ast

from tests.support import ROOT

PACKAGE = ROOT / "spsur_py"
# From the bottom up. The longest name that a module starts with decides its layer.
LAYERS = [
    "_types _printing errors machine resources linalg collation storage rcompat",
    "files",
    "weights",
    "design",
    "estimators",
    "inference",
    "simulation",
    "fitting",
    "results rcompat.notes",
    "arguments",
    "procedures datasets",
    "api",
    "migrate api.scripts __init__",  # these run scripts through the public functions
    "cli __main__",
]
HEIGHTS = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}
# Each import that goes up. All but `update`'s are inside a function, to keep out import cycles.
UPWARDS = {
    # Methods that hand their object to the function that does the work.
    ("results.fits.fit", "api"),
    ("results.fits.fit", "arguments"),
    ("results.fits.components", "api"),
    ("results.fits.sur", "api.scripts"),
    ("weights.matrix", "results"),
    # `update` calls the public function again, by name.
    ("arguments.update", "__init__"),
    # The Monte Carlo runner reads tests that the user's function returns.
    ("simulation.readings", "results"),
    # Old pickles become today's objects.
    *(("storage.format1", name) for name in ("design", "estimators", "fitting")),
}


def layer_of(module):
    return max((name for name in HEIGHTS if f"{module}.".startswith(f"{name}.")), key=len)


def imports():
    """Each module, with the layer of everything that it imports from the package."""
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (start + alias.name for alias in node.names):
                    first, _, rest = name.partition(".")
                    if first == "spsur_py":
                        yield (
                            module,
                            layer_of(rest if rest.split(".")[0] in HEIGHTS else "__init__"),
                        )


def test_imports_go_down():
    upwards = {
        (module, target)
        for module, target in imports()
        if HEIGHTS[target] > HEIGHTS[layer_of(module)]
    }
    assert upwards == UPWARDS


def test_only_the_public_functions_and_the_command_import_migrate():
    importers = {module.split(".")[0] for module, target in imports() if target == "migrate"}
    assert importers <= {"migrate", "api", "cli", "__init__"}
