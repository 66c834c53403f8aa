"""The import direction, and the interface that later releases must keep."""

import ast
import importlib
import inspect
import pkgutil
import re
from dataclasses import fields, is_dataclass
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

from numba.extending import is_jitted

import simpeg_magmodulus as mm
from simpeg_magmodulus._command.cli import make_parser

PACKAGE, ROOT = Path(mm.__file__).parent, Path(__file__).parents[1]
# A module may import from its own folder and from lower layers, never from a layer beside it.
LAYERS = [
    ["_basics", "_version"],
    ["_numerics"],
    ["_fitting"],
    ["_parts"],
    ["_results", "synthetic"],
    ["_reading", "_writing"],
    ["_workflow"],
    ["_command", "_api"],
    ["__init__", "__main__"],
]
PARTS = LAYERS.index(["_parts"])


def imports():
    """Return each module's name, and those of the modules it imports."""
    paths = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                found[name] |= {
                    f"{base}.{a.name}" if f"{base}.{a.name}" in paths else base for a in node.names
                }
    return found


def layer(module):
    (found,) = (k for k, names in enumerate(LAYERS) if module.split(".")[1] in names)
    return found


def test_imports_run_one_way():
    graph = imports()
    TopologicalSorter(graph).prepare()
    for module, imported in graph.items():
        for other in imported:
            if other.startswith("simpeg_magmodulus."):
                same_folder = other.split(".")[1] == module.split(".")[1]
                assert same_folder or layer(other) < layer(module), f"{module} imports {other}"
            elif layer(module) < PARTS:
                assert other.split(".")[0] not in ("simpeg", "discretize", "pandas", "matplotlib")
            assert not other.startswith("simpeg.dask")


def public_objects():
    yield from ((name, getattr(mm, name)) for name in mm.__all__ if name != "synthetic")
    yield from ((f"synthetic.{name}", getattr(mm.synthetic, name)) for name in mm.synthetic.__all__)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    return re.sub(r"<class '(.*?)'>", r"\1", text)


def commands():
    return make_parser()._subparsers._group_actions[0].choices


def interface():
    for name, item in public_objects():
        if is_dataclass(item):
            yield from (f"{name}.{field.name}" for field in fields(item))
        elif inspect.isclass(item) and issubclass(item, Exception):
            yield f"{name}({item.__base__.__name__})"
        else:
            yield name + signature(item)
        for base in getattr(item, "__mro__", []):
            for key, member in vars(base).items():
                if base.__module__.startswith("simpeg_magmodulus") and not key.startswith("_"):
                    is_method = inspect.isroutine(getattr(item, key))
                    yield f"{name}.{key}" + (
                        signature(getattr(item, key)) if is_method and member else ""
                    )
    for name, command in commands().items():
        yield from (
            f"magmodulus {name} {a.option_strings[-1]}"
            for a in command._actions
            if a.option_strings
        )


def extends(new, old):
    """Whether a signature is an older one with optional keywords added."""
    if "(" not in old or not new.startswith(old.partition("(")[0] + "("):
        return new == old
    before, after = (
        ast.parse(f"def f({line.partition('(')[2]}: pass").body[0].args for line in (old, new)
    )
    known = [argument.arg for argument in before.kwonlyargs]
    pairs = zip(after.kwonlyargs, after.kw_defaults, strict=True)
    kept = [(name, default) for name, default in pairs if name.arg in known or default is None]
    after.kwonlyargs, after.kw_defaults = [k[0] for k in kept], [k[1] for k in kept]
    return ast.dump(after) == ast.dump(before)


def test_the_public_interface_is_recorded_and_keeps_every_recorded_line():
    recorded = set((ROOT / "tests/public_interface.txt").read_text().splitlines())
    current = set(interface())
    assert current - recorded == set()
    assert [
        old for old in recorded - current if not any(extends(new, old) for new in current)
    ] == []


def test_only_optional_keywords_extend_a_signature():
    assert extends("f(a, *, b=1, c=2, **k)", "f(a, *, c=2, **k)")
    for changed in "f(a, *, b, c=2)", "f(a, *, c=3)", "f(b, *, c=2)", "f(a)", "g(a, *, c=2)":
        assert not extends(changed, "f(a, *, c=2)")


def test_everything_public_is_documented():
    api, flags = (
        (ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("api.md", "command.md")
    )
    for name, item in public_objects():
        assert f"`{name.split('.')[-1]}`" in api
        if inspect.isclass(item) and issubclass(item, Exception):
            continue
        for parameter in inspect.signature(item).parameters:
            assert re.search(rf"^\s*(\w+, )*\**{parameter}\b", item.__doc__, re.M), (
                name,
                parameter,
            )
    for command in commands().values():
        for action in command._actions:
            assert not action.option_strings or f"`{action.option_strings[-1]}" in flags


def test_no_kernel_calls_one_whose_rounding_depends_on_what_was_loaded_first():
    """Such calls made the first run after installing find other bodies than later ones."""
    names = [m.name for m in pkgutil.walk_packages(mm.__path__, f"{mm.__name__}.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    kernels = [k for module in modules for k in vars(module).values() if is_jitted(k)]
    loose = [k.targetoptions for k in kernels if k.targetoptions.get("fastmath")]
    assert len(loose) > 50
    assert all(own.get("forceinline") or own.get("inline") == "always" for own in loose)
