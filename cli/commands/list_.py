"""`structpop list`"""

import json
import tomllib
from pathlib import Path
from typing import Annotated

from typer import Option

from ...analysis.shared.result import Report, Table
from ...scenarios import FOLDER, names
from ..options import Json
from ..output import print_json, show


def command(
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE", help="Save the list as JSON.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the ready models."""
    titles = {
        name: tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8")).get("title", "")
        for name in names()
    }
    summary = {"scenarios": list(titles), "titles": titles, "folder": str(FOLDER)}
    if output is not None:
        from ...simulate.io.atomic import atomic

        with atomic(output) as draft:
            draft.write_text(json.dumps(summary, indent=1), encoding="utf-8")
    if as_json:
        print_json(summary)
    else:
        table = Table(["Scenario", "Model"], list(titles.items()), ruled=True)
        show(Report.of([table, f"Their files are in {FOLDER}"]))
