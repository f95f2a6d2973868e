"""The `structpop` command: arguments in, tables and files out."""

from .app import main

__all__ = ["main"]
