"""Draw the gallery's figures, each by the command that stands under it in gallery.md.

python docs/gallery/draw.py [SCENARIO ...]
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
MOST_BYTES = 40_000


def draw(name, command):
    with TemporaryDirectory() as scratch:
        result = Path(scratch, "result.nc")
        if main([*shlex.split(command), "-o", str(result)]):
            sys.exit(f"{name}: the command failed.")
        figure = structpop.plot(result)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=resolution(figure))
    (FOLDER / f"{name}.png").write_bytes(with_palette(Image.open(picture).convert("RGB")))


def resolution(figure):
    """About 900 pixels wide, or more where the labels would be too small to read."""
    return min(100, max(75, 900 / figure.get_figwidth()))


def with_palette(image):
    """As a PNG with as many colours as fit."""
    for colours in (256, 128, 64, 48, 32, 24, 16):
        image.quantize(colours, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
            packed := io.BytesIO(), "png", optimize=True
        )
        if packed.tell() < MOST_BYTES:
            break
    return packed.getvalue()


if __name__ == "__main__":
    commands = dict(FIGURE.findall((FOLDER.parent / "gallery.md").read_text(encoding="utf-8")))
    for name in sys.argv[1:] or commands:
        draw(name, commands[name])
