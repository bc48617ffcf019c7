"""The results as an SVG. It paints its own background, light or dark as the viewer prefers, so any page suits it."""

from xml.sax.saxutils import escape

from .markdown import LABELS, duration
from .mounts import MOUNTS
from .results import TURNS, Results, figures, median, rate, shares
from .rows import ROWS

LIGHT = {"paper": "#ffffff", "ink": "#1f2328", "faint": "#59636e", "rule": "#afb8c1"}
LIGHT |= {"larder": "#0b6bcb", "juicefs": "#e69f00", "rclone": "#8c959f"}
DARK = {"paper": "#0d1117", "ink": "#e6edf3", "faint": "#9198a1", "rule": "#59636e"}
DARK |= {"larder": "#4493f8", "juicefs": "#d29922", "rclone": "#768390"}
WIDTH, MARGIN, LEFT, BAR, GAP = 860, 16, 220, 13, 12
# In the table: the width of the limit, and the share at which a bar is cut short.
UNIT, LONGEST = 330, 1.45
# In the real work: the width of each of its two columns, and of the longest bar in them.
COLUMN, FASTEST = 315, 235


def text(x: float, y: float, words: str, style: str = "", colour: str = "ink") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" class="{colour}" {style}>{escape(words)}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{width:.1f}" height="{height:.0f}" class="{colour}"/>'


def styles(colours: dict[str, str]) -> str:
    return " ".join(f".{name} {{ fill: {colour} }}" for name, colour in colours.items())


class Chart:
    """Drawn from the top down."""

    def __init__(self, names: list[str]) -> None:
        self.names, self.y = names, MARGIN
        self.parts: list[str] = []

    def heading(self, title: str, note: str) -> None:
        self.parts.append(text(MARGIN, self.y + 14, title, 'font-size="16" font-weight="bold"'))
        self.parts.append(text(MARGIN, self.y + 33, note, colour="faint"))
        for at, name in enumerate(self.names):
            x = WIDTH - 85 * (len(self.names) - at)
            self.parts += [box(x, self.y + 3, 12, 12, name), text(x + 17, self.y + 14, LABELS[name])]
        self.y += 68

    def end_row(self, title: str) -> None:
        height = len(self.names) * BAR
        self.parts.append(text(LEFT - 10, self.y + height / 2 + 4, title, 'text-anchor="end"'))
        self.y += height + GAP

    def bar(self, x: float, name: str, width: float, label: str, cut: bool = False) -> None:
        y = self.y + self.names.index(name) * BAR
        self.parts.append(box(x, y, max(1, width), BAR - 1, name))
        if cut:
            self.parts += [box(x + width - back, y, 3, BAR - 1, "paper") for back in (14, 21)]
        # A patch of background keeps the limit's line out of the label.
        self.parts.append(box(x + width + 3, y, 5.6 * len(label), BAR - 1, "paper"))
        self.parts.append(text(x + width + 5, y + BAR - 3, label, 'font-size="11"'))

    def table(self, results: Results) -> None:
        rows = [(row, runs) for row in ROWS if (runs := figures(results, row.title))]
        note = "The limit is the local disk, or a bare download in the cold rows. Longer is faster."
        self.heading("Speed as a share of the limit", note)
        self.parts.append(box(LEFT + UNIT, self.y - 6, 1, len(rows) * (len(self.names) * BAR + GAP), "rule"))
        self.parts.append(text(LEFT + UNIT, self.y - 11, "limit", 'text-anchor="middle"', "faint"))
        for row, runs in rows:
            for name in self.names:
                if (share := median(shares(runs, name))) is not None:
                    label = f"{share:.2f} ({rate(runs, name):,.0f} {row.unit})"
                    self.bar(LEFT, name, min(share, LONGEST) * UNIT, label, cut=share > LONGEST)
            self.end_row(row.name)
        self.y += MARGIN

    def work(self, results: Results) -> None:
        self.heading("Real work", "Speed beside the fastest mount, with the time taken. Longer is faster.")
        self.parts += [text(LEFT + at * COLUMN, self.y - 11, turn, colour="faint") for at, turn in enumerate(TURNS)]
        for title, work in results["work"].items():
            for at, turn in enumerate(TURNS):
                times = {name: timing[turn] for name, timing in work["columns"].items() if name in self.names}
                best = min((time for time in times.values() if not isinstance(time, str)), default=0)
                for name, time in times.items():
                    width = 0 if isinstance(time, str) else FASTEST * best / time
                    label = duration(time)
                    self.bar(LEFT + at * COLUMN, name, width, f"{label} s" if label[-1].isdigit() else label)
            self.end_row(title)


def render(results: Results) -> str:
    measured = {name for run in results["runs"] for row in run["rows"].values() for name in row}
    measured |= {name for work in results["work"].values() for name in work["columns"]}
    chart = Chart([name for name in MOUNTS if name in measured])
    if results["runs"]:
        chart.table(results)
    if results["work"]:
        chart.work(results)
    size = f'width="{WIDTH}" height="{chart.y}" viewBox="0 0 {WIDTH} {chart.y}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="Helvetica, Arial, sans-serif" font-size="13">',
        f"<style>{styles(LIGHT)}\n@media (prefers-color-scheme: dark) {{ {styles(DARK)} }}</style>",
        box(0, 0, WIDTH, chart.y, "paper"),
    ]
    return "\n".join([*lines, *chart.parts, "</svg>\n"])
