"""Find the commands, run one, and turn its failure into one message and an exit code."""

import gc
import io
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from ..base.errors import InputError, NumericalError
from ..base.progress import observed_by
from . import commands
from .progress import ProgressDisplay, say

INTERRUPTED = 130  # as shells report Ctrl-C


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code: 2 for a fault in the input, 1 for a numerical failure.

    Without arguments it is the program: it reads the command line, and exits with that code.
    """
    if arguments is None:
        # Imports make a great many lasting objects, which the collector would keep revisiting.
        gc.set_threshold(200_000, 20, 20)
        code = main(sys.argv[1:])
        gc.freeze()  # nor need it visit them on the way out
        sys.exit(code)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name in Greek must not fail on an ASCII terminal
            stream.reconfigure(errors="backslashreplace")
    try:
        with ProgressDisplay() as display, observed_by(display), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: display.note(f"Warning: {message}")
            _application(arguments)(list(arguments) or ["--help"], prog_name="structpop")
    except SystemExit as ending:
        return int(ending.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except InputError as error:
        return _fail(str(error), 2)
    except NumericalError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("there is not enough memory. Ask for fewer saved times or a looser tolerance.", 1)
    except Exception as error:
        return _fail(
            f"structpop failed unexpectedly, with {type(error).__name__}: {error}. This is a bug. The same call "
            "in Python shows where, and another method or tolerance may avoid it.",
            1,
        )
    return 0


def _fail(message: str, code: int) -> int:
    say(f"Error: {message}")
    return code


def _application(arguments: Sequence[str]) -> typer.Typer:
    """With the command that the arguments name or, if they name none, with all."""
    application = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    application.callback()(_introduce)
    modules = {found.name.rstrip("_"): found.name for found in pkgutil.iter_modules(commands.__path__)}
    for name in [word for word in arguments[:1] if word in modules] or modules:
        application.command(name)(import_module(f"{commands.__name__}.{modules[name]}").command)
    return application


def _show_version(wanted: bool) -> None:
    if wanted:
        from ..base.version import version

        print(f"structpop {version()}")
        raise typer.Exit


def _introduce(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Simulate structured populations, find their equilibria and check their stability.

    MODEL is the name of a scenario or the path of a model file. Try: structpop analyse daphnia
    """
