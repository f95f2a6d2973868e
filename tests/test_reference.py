"""docs/reference.md says what is public, so it must list all that the package and its commands offer."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import structpop
from structpop.cli import commands, main

TEXT = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
COMMANDS = [module.name.rstrip("_") for module in pkgutil.iter_modules(commands.__path__)]
SHARED = {"--set", "--initial", "--output", "--plot", "--json", "--help"}


def row(start):
    (line,) = re.findall(rf"^\| \[?`{start}.*", TEXT, re.MULTILINE)
    return line


def flags(text):
    # Of a pair such as "--cycles / --no-cycles", the first only restates the default.
    return set(re.findall(r"--[a-z-]+", re.sub(r"--\S+ / ", "", text))) - SHARED


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_has_the_flags_listed(command, capsys):
    assert main([command, "--help"]) == 0
    options = re.findall(r"^  (-.*?)(?:  |$)", capsys.readouterr().out, re.MULTILINE)
    assert flags(row(rf"{command}[ `]")) == flags(" ".join(options))


@pytest.mark.parametrize("name", structpop.__all__)
def test_a_public_name_has_the_arguments_listed(name):
    public = getattr(structpop, name)
    if name.endswith("Error"):
        assert public.__base__.__name__ in row(name)
        return
    listed, namespace = re.search(r"`(.*?)`", row(rf"{name}\("))[1], {}
    exec(f"def {listed}: ...", namespace)

    def arguments(function):
        return [
            (p.name, p.kind == p.KEYWORD_ONLY, p.default)
            for p in inspect.signature(function).parameters.values()
        ]

    assert arguments(namespace[name]) == arguments(public)
