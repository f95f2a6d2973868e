"""`python -m structpop` is the `structpop` command."""

from .cli import main

raise SystemExit(main())
