"""The table as an SVG: each mount's rate as a share of the limit."""

from xml.sax.saxutils import escape

from .markdown import LABELS
from .mounts import MOUNTS
from .results import Results, figures, median, rate, shares
from .rows import ROWS

COLOURS = {"larder": "#0b6bcb", "juicefs": "#e69f00", "rclone": "#8c959f"}
WIDTH, LEFT, TOP, BAR, GAP = 860, 230, 78, 13, 14
# The width of the limit, and the share at which a bar is cut short.
UNIT, LONGEST = 330, 1.45


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{width:.1f}" height="{height:.0f}" fill="{colour}"/>'


def render(results: Results) -> str:
    rows = [(row, runs) for row in ROWS if (runs := figures(results, row.title))]
    names = [name for name in MOUNTS if any(shares(runs, name) for _, runs in rows)]
    step = len(names) * BAR + GAP
    bottom = TOP + len(rows) * step
    parts = [
        box(0, 0, WIDTH, bottom + 30, "#ffffff"),
        text(16, 26, "Speed as a share of the limit (longer is faster)", 'font-size="16" font-weight="bold"'),
        box(LEFT + UNIT, TOP - 6, 1, bottom - TOP, "#afb8c1"),
        text(LEFT + UNIT, TOP - 11, "limit", 'text-anchor="middle"'),
        text(16, bottom + 16, "The limit is the local disk, or a bare download in the cold rows.", 'fill="#57606a"'),
    ]
    for at, name in enumerate(names):
        parts += [box(16 + 90 * at, 41, 12, 12, COLOURS[name]), text(33 + 90 * at, 52, LABELS[name])]
    for number, (row, runs) in enumerate(rows):
        top = TOP + number * step
        parts.append(text(LEFT - 10, top + len(names) * BAR / 2 + 4, row.name, 'text-anchor="end"'))
        for at, name in enumerate(names):
            if (share := median(shares(runs, name))) is None:
                continue
            y, width = top + at * BAR, max(1, min(share, LONGEST) * UNIT)
            parts.append(box(LEFT, y, width, BAR - 1, COLOURS[name]))
            if share > LONGEST:
                parts += [box(LEFT + width - back, y, 3, BAR - 1, "#ffffff") for back in (14, 21)]
            label = f"{share:.2f} ({rate(runs, name):,.0f} {row.unit})"
            parts.append(text(LEFT + width + 5, y + BAR - 3, label, 'font-size="11"'))
    size = f'width="{WIDTH}" height="{bottom + 30}" viewBox="0 0 {WIDTH} {bottom + 30}"'
    font = 'font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>', *parts, "</svg>\n"])
