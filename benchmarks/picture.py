"""Draw the README's picture: the demo's live view, in a real run, just after a push.

python -m benchmarks.picture [OUT.png]
"""

import argparse
import os
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
from PIL import Image, ImageDraw, ImageFont
from rich.console import Console
from rich.terminal_theme import TerminalTheme
from rich.text import Text

from benchmarks.common import CONFIGS, ROOT
from ebse_can.cli.demo import DEFAULT_NETWORK
from ebse_can.core.protocol import Protocol
from ebse_can.demo.controls import Controls
from ebse_can.demo.plot import BLANK, DOT_BITS, DOTS_ACROSS, DOTS_DOWN
from ebse_can.demo.session import Session
from ebse_can.demo.view import draw
from ebse_can.network.build import load_network

_SIZE = 100, 30
_PUSH_AT_S, _TAKEN_AT_S, _RUN_S = 24, 29, 30
_CELL_WIDTH, _CELL_HEIGHT, _FONT_SIZE, _BORDER, _DOT_RADIUS = 18, 36, 30, 30, 3.5
_COLOURS = [
    (40, 42, 48),
    (240, 100, 100),
    (120, 210, 130),
    (240, 200, 90),
    (100, 150, 240),
    (230, 130, 230),
    (90, 200, 240),
    (220, 222, 228),
]
_THEME = TerminalTheme((22, 24, 29), _COLOURS[-1], _COLOURS)
_DIM = 140, 144, 154


def screen_of_a_run() -> Text:
    network = load_network(CONFIGS / f"{DEFAULT_NETWORK}.toml")
    with Session(Protocol(network), round(_RUN_S * network.rate_hz), 0, None) as session:
        controls = Controls(network, session)
        while session.step():
            if session.tick >= _TAKEN_AT_S * network.rate_hz:
                return draw(network, session, controls, time.time(), _SIZE)
            if session.tick >= _PUSH_AT_S * network.rate_hz and not controls.interventions:
                controls.press("p")
    raise SystemExit("The daemons ended before the picture was taken. Try `ebse-can demo`.")


def photograph(screen: Text, size: tuple[int, int]) -> Image.Image:
    """As a terminal would show it. The font has no Braille, so those dots are drawn."""
    fonts = Path(matplotlib.get_data_path()) / "fonts/ttf"
    plain, bold = (
        ImageFont.truetype(fonts / f"DejaVuSansMono{face}.ttf", _FONT_SIZE)
        for face in ("", "-Bold")
    )
    pixels = size[0] * _CELL_WIDTH + 2 * _BORDER, size[1] * _CELL_HEIGHT + 2 * _BORDER
    image = Image.new("RGB", pixels, _THEME.background_color)
    pen, console = ImageDraw.Draw(image), Console()
    for row, line in enumerate(screen.split()):
        for column, character in enumerate(line.plain):
            style = line.get_style_at_offset(console, column)
            colour = _DIM if style.dim else _THEME.foreground_color
            colour = style.color.get_truecolor(_THEME) if style.color else colour
            x, y = _BORDER + column * _CELL_WIDTH, _BORDER + row * _CELL_HEIGHT
            if 0 <= (dots := ord(character) - BLANK) <= 0xFF:
                _draw_dots(pen, dots, (x, y), colour)
            else:
                pen.text((x, y), character, colour, bold if style.bold else plain)
    return image.quantize(64, Image.Quantize.FASTOCTREE)


def _draw_dots(
    pen: ImageDraw.ImageDraw, dots: int, corner: tuple[int, int], colour: tuple[int, int, int]
) -> None:
    for down, bits in enumerate(DOT_BITS):
        for across, bit in enumerate(bits):
            if dots & bit:
                x = corner[0] + (across + 0.5) * _CELL_WIDTH / DOTS_ACROSS
                y = corner[1] + (down + 0.5) * _CELL_HEIGHT / DOTS_DOWN
                box = x - _DOT_RADIUS, y - _DOT_RADIUS, x + _DOT_RADIUS, y + _DOT_RADIUS
                pen.ellipse(box, colour)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.picture", description=__doc__)
    parser.add_argument("out", nargs="?", type=Path, default=ROOT / "docs/demo.png")
    out = parser.parse_args().out
    if not out.parent.is_dir():
        parser.error(f"{out.parent}: there is no such folder. Create it, or name another.")
    photograph(screen_of_a_run(), _SIZE).save(out, "PNG", optimize=True)
    print(f"Wrote {out}: {out.stat().st_size / 1000:.0f} kB.")


if __name__ == "__main__":
    main()
