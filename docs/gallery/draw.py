"""Draw the gallery's figures, each by the command that stands under it in gallery.md, and the README's.

python docs/gallery/draw.py [SCENARIO ...] [README]
"""

import io
import re
import shlex
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

import structpop
from structpop.cli import main

FOLDER = Path(__file__).parent
FIGURE = re.compile(r"^!\[.*\]\(gallery/(\S+)\.png\)\n\n`structpop (.+)`$", re.MULTILINE)


def draw(command, path, width=900, most_bytes=40_000):
    """About `width` pixels wide, or more where the labels would be too small to read."""
    with TemporaryDirectory() as scratch:
        result = Path(scratch, "result.nc")
        if main([*shlex.split(command), "-o", str(result)]):
            sys.exit(f"structpop {command} failed.")
        figure = structpop.plot(result)
    figure.savefig(
        picture := io.BytesIO(), format="png", dpi=min(100, max(75, width / figure.get_figwidth()))
    )
    path.write_bytes(with_palette(Image.open(picture).convert("RGB"), most_bytes))


def with_palette(image, most_bytes):
    """As a PNG with as many colours as fit."""
    for colours in (256, 128, 64, 48, 32, 24, 16):
        image.quantize(colours, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
            packed := io.BytesIO(), "png", optimize=True
        )
        if packed.tell() < most_bytes:
            break
    return packed.getvalue()


if __name__ == "__main__":
    commands = dict(FIGURE.findall((FOLDER.parent / "gallery.md").read_text(encoding="utf-8")))
    for name in sys.argv[1:] or [*commands, "README"]:
        if name == "README":
            draw("analyse daphnia", FOLDER.parent / "daphnia.png", width=1200, most_bytes=80_000)
        else:
            draw(commands[name], FOLDER / f"{name}.png")
