"""What the importable Gridsleuth declares: its Python names, its commands and flags, and its log entries."""

import ast
import inspect
import textwrap
from importlib import import_module
from pathlib import Path

import typer

import gridsleuth
from gridsleuth.cli import app

LEVELS = ("info", "warning", "error")


def plain(default):
    """A default as JSON can hold it. Of any other, only that there is one."""
    return default if default is None or isinstance(default, bool | int | float | str) else "..."


def parameters(function):
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in base's
        return []
    return [
        {"name": p.name, "kind": p.kind.name.lower()}
        | ({} if p.default is p.empty else {"default": plain(p.default)})
        for p in listed
    ]


def attribute_names(cls):
    """The public ones, with those that only instances have."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.startswith("gridsleuth"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                    names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return sorted(name for name in names if not name.startswith("_") or name == "__enter__")


def python_name(name):
    thing = getattr(gridsleuth, name)
    facts = {"parameters": parameters(thing)}
    if inspect.isclass(thing):
        members = {member: getattr(thing, member, None) for member in attribute_names(thing)}
        known = [
            base
            for base in thing.__mro__[1:]
            if base.__module__ == "builtins" or base.__name__ in gridsleuth.__all__
        ]
        facts["bases"] = [base.__name__ for base in known]
        facts["methods"] = {
            member: parameters(one)
            for member, one in members.items()
            if inspect.isroutine(one) and callable(one)
        }
        facts["attributes"] = [member for member in members if member not in facts["methods"]]
    return facts


def commands():
    """By command, with "" for the program itself: its arguments in order, and each spelling of its flags."""

    def facts(parameter):
        return {
            "required": parameter.required,
            "takes_value": not getattr(parameter, "is_flag", False),
            "repeats": parameter.multiple or parameter.nargs == -1,
            "default": plain(parameter.default),
            "choices": parameter.metavar.split("|") if "|" in (parameter.metavar or "") else [],
        }

    program = typer.main.get_command(app)
    return {
        name: {
            "arguments": [facts(p) for p in command.params if p.param_type_name == "argument"],
            "flags": {
                flag: facts(p)
                for p in command.params
                if p.param_type_name == "option"
                for flag in p.opts + p.secondary_opts
            },
        }
        for name, command in ({"": program} | program.commands).items()
    }


def log_entries():
    """The fields of each entry that the source can write. Most need a failure, so they are read, not provoked."""
    root, entries = Path(gridsleuth.__file__).parent, {}
    for path in sorted(root.rglob("*.py")):
        if "logs" not in (text := path.read_text("utf-8")):
            continue
        nodes = list(ast.walk(ast.parse(text)))
        for call in nodes:
            if isinstance(call, ast.Call) and ast.unparse(call.func) in (
                "log",
                *(f"logs.{level}" for level in LEVELS),
            ):
                for name in entry_names(call.args[0], nodes, path.relative_to(root.parent)):
                    entries.setdefault(name, set()).update(word.arg for word in call.keywords if word.arg)
    return {name: sorted(fields) for name, fields in sorted(entries.items())}


def entry_names(argument, nodes, path):
    """Literals, the ledger's losses, or the keys of a module's table over which a loop runs."""
    if ast.unparse(argument) == "fate.name":
        return list(import_module("gridsleuth.live.ledger").LOSSES)
    if not isinstance(argument, ast.Name):
        return [node.value for node in ast.walk(argument) if isinstance(node, ast.Constant)]
    for loop in nodes:
        if isinstance(loop, ast.For) and argument in ast.walk(loop):
            module = import_module(".".join(path.with_suffix("").parts))
            return list(getattr(module, ast.unparse(loop.iter).removesuffix(".items()"), ()))
    return []
