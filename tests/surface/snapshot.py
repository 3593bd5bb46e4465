"""The public surface, as it is now and as it has been promised.

`python tests/surface/snapshot.py` adds what is new to the promise, and refuses to drop anything.
"""

import importlib
import inspect
import json
import os
import pkgutil
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import typer

HERE = Path(__file__).parent
NAMES, JSON_KEYS = HERE / "names.json", HERE / "json_keys.json"
MODULES = ("", ".models", ".cycles", ".plot", ".datasets")
RECORD = "JAXCYCLES_RECORD_JSON"
WIDER = {"value": "repeated"}  # a flag that may be repeated may still be given once
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def current():
    """Every public name, with its arguments if it can be called; then every command's flags."""
    import jaxcycles
    from jaxcycles.cli._app import _build

    for module in pkgutil.walk_packages(jaxcycles.__path__, "jaxcycles."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    root = Path(jaxcycles.__file__).parents[1]
    manual = "".join(path.read_text() for path in [root / "README.md", *root.glob("docs/*.md")])
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"jaxcycles{suffix}")
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            found[label] = arguments(value) if can_be_called(value) else None
            if inspect.isclass(value):
                for member in documented(value, manual):
                    found[f"{label}.{member}"] = describe_member(value, member)
                if name.startswith("Abstract"):
                    found[f"{label} must define"] = sorted(value.__abstractmethods__)
    for name, command in typer.main.get_command(_build()).commands.items():
        positional = [p for p in command.params if p.param_type_name == "argument"]
        found[f"jaxcycles {name}"] = [flag(p, p.name, "POSITIONAL_ONLY") for p in positional] + [
            flag(p, spelling, "repeated" if p.multiple else "switch" if p.is_flag else "value")
            for p in command.params
            if p not in positional
            for spelling in (*p.opts, *p.secondary_opts)
        ]
    return found


def can_be_called(value):
    """Results come from functions, and their constructors are not public."""
    import equinox as eqx

    if not inspect.isclass(value):
        return inspect.isroutine(value)
    made_by_users = value.__name__ in ("Panel", "Range")
    return made_by_users or (issubclass(value, eqx.Module) and value.__name__ != "Simulation")


def arguments(function):
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def flag(parameter, name, kind):
    return [name, kind, *([] if parameter.required else [str(parameter.default)])]


def family(kind):
    """A class with its bases, and for a result, the private kinds of it that functions return."""
    kinds = [] if can_be_called(kind) else kind.__subclasses__()
    return [x for x in (*kind.__mro__, *kinds) if x.__module__.startswith("jaxcycles")]


def members(kind):
    names = set()
    for base in family(kind):
        names |= {*vars(base), *inspect.get_annotations(base)}
        names |= set(re.findall(r"self\.(\w+)(?=[,:].*=| =)", inspect.getsource(base)))
    return {
        name for name in names if not name.startswith("_") or name in ("__getitem__", "__len__")
    }


def documented(kind, manual):
    about = "".join(base.__doc__ or "" for base in family(kind))
    return sorted(
        name
        for name in members(kind)
        if name.startswith("__")
        or name in ("random_start", "record_year", "evolve")  # users override or call these
        or re.search(rf"`{name}\b|^ +(\w+, )*{name}(, \w+)*:", about, re.MULTILINE)
        or re.search(rf"[`.]{name}\b", manual)
    )


def describe_member(kind, name):
    value = inspect.getattr_static(kind, name, None)
    value = getattr(value, "method", value)  # Equinox wraps a method
    return arguments(value)[1:] if inspect.isfunction(value) else None


def undocumented(label):
    """A member that the manual has stopped naming is promised all the same."""
    owner, _, name = label.rpartition(".")
    try:
        module, _, kind = owner.rpartition(".")
        kind = getattr(importlib.import_module(module), kind)
        return {label: describe_member(kind, name)} if name in members(kind) else {}
    except (AttributeError, ImportError, ValueError):
        return {}


def with_promised(now, promised):
    return now | {k: v for label in promised.keys() - now for k, v in undocumented(label).items()}


def breaks(promised, now):
    """Each way in which a program written for `promised` would fail on `now`."""
    found = []
    for label, before in promised.items():
        if label not in now:
            found.append(f"{label} is gone")
        elif label.endswith("must define"):
            found += [f"{label} {name} too" for name in now[label] if name not in before]
        elif (before is None) != (now[label] is None):
            found.append(f"{label} has changed between an attribute and a function")
        elif before is not None:
            found += [f"{label}: {fault}" for fault in changed_arguments(before, now[label])]
    return found


def changed_arguments(before, after):
    old, new = ({name: rest for name, *rest in listed} for listed in (before, after))
    first, second = ([n for n, (kind, *_) in x.items() if kind in POSITIONAL] for x in (old, new))
    if second[: len(first)] != first:
        yield f"its positional arguments were {first}, and are {second}"
    for name, (kind, *default) in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif new[name][0] not in (kind, "POSITIONAL_OR_KEYWORD", WIDER.get(kind)):
            yield f"{name} was {kind}, and is {new[name][0]}"
        elif default and new[name][1:] != default:
            yield f"the default of {name} was {default}, and is {new[name][1:]}"
    for name, (kind, *default) in new.items():
        if name not in old and not default and not kind.startswith("VAR_"):
            yield f"{name} is new and has no default"


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    nested = (key_paths(item, f"{prefix}{name}/") for name, item in value.items())
    return {prefix + name for name in value}.union(*nested)


def missing_keys(arguments, payload):
    """The promised keys that a command's JSON lacks: those of this call, and of all its calls."""
    call = " ".join(re.sub(r"/\S*/|:\d{4,5}$", "", str(argument)) for argument in arguments)
    paths = key_paths(payload)
    if record := os.environ.get(RECORD):
        with Path(record).open("a") as file:
            print(json.dumps([call, sorted(paths)]), file=file)
    promised = json.loads(JSON_KEYS.read_text())
    return sorted({*promised.get(call, ()), *promised.get(arguments[0], ())} - paths)


def save(path, entries):
    lines = (f"{json.dumps(label)}: {json.dumps(entries[label])}" for label in sorted(entries))
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def refresh(*tests):
    promised = json.loads(NAMES.read_text())
    now = with_promised(current(), promised)
    if broken := breaks(promised, now):
        sys.exit("\n".join(broken))
    save(NAMES, now)
    with tempfile.NamedTemporaryFile("r") as record:
        command = [sys.executable, "-P", "-m", "pytest", "-q", *(tests or [HERE.parent / "cli"])]
        subprocess.run(command, env=os.environ | {RECORD: record.name}, check=True)
        calls = dict(map(json.loads, record))
    promised = json.loads(JSON_KEYS.read_text())
    save(JSON_KEYS, promised | {c: sorted({*x, *promised.get(c, ())}) for c, x in calls.items()})


if __name__ == "__main__":
    refresh(*sys.argv[1:])
