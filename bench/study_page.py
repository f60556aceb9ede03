"""The study's page: a table, and one figure with every variant's heat maps."""

from html import escape
from pathlib import Path
from statistics import mean
from typing import TypedDict


class Cell(TypedDict):
    """Of an evaluation's scores.json."""

    task: str
    length: int
    depth: float
    score: float
    routing_misses: int
    reading_misses: int


Cells = list[Cell]
Results = dict[str, list[Cells]]  # for each variant's label and each seed; empty where a run has not ended

FIGURE = "study.svg"
# In pixels.
CELL_WIDTH, CELL_HEIGHT, GAP, LABELS, HEADER = 24, 16, 14, 48, 58
# Those of a run's own heat map, for scores of 0, 25 ... 100.
COLOURS = [(166, 66, 8), (240, 160, 80), (248, 238, 214), (140, 190, 218), (28, 98, 158)]


def length_name(length: int) -> str:
    return f"{length / 1024:g}K"


def table(results: Results, lengths: list[int]) -> list[str]:
    def score(cells: Cells, length: int) -> str:
        scores = [cell["score"] for cell in cells if cell["length"] == length]
        return f"{mean(scores):.1f}".removesuffix(".0") if scores else "-"

    rows = [["Variant", *map(length_name, lengths), "Routing misses", "Reading misses"], ["---"] * (len(lengths) + 3)]
    for label, seeds in results.items():
        scores = [", ".join(score(cells, length) for cells in seeds) for length in lengths]
        routing = sum(cell["routing_misses"] for cells in seeds for cell in cells)
        reading = sum(cell["reading_misses"] for cells in seeds for cell in cells)
        rows.append([label, *scores, *(str(count) if any(seeds) else "-" for count in (routing, reading))])
    return [f"| {' | '.join(row)} |" for row in rows]


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}"{style and " "}{style}>{escape(words)}</text>'


def square(x: int, y: int, score: float) -> str:
    """A full score has no number, so that the failures stand out."""
    stop = min(int(score / 25), len(COLOURS) - 2)
    ends = zip(COLOURS[stop], COLOURS[stop + 1], strict=True)
    colour = "".join(f"{round(low + (high - low) * (score / 25 - stop)):02x}" for low, high in ends)
    shape = f'<path d="M{x} {y}h{CELL_WIDTH - 1}v{CELL_HEIGHT - 1}H{x}" fill="#{colour}"/>'
    ink = 'class="light"' if score < 15 or score > 85 else ""
    return shape if score == 100 else shape + text(x + CELL_WIDTH // 2, y + 11, str(int(score)), ink)


def heat_maps(results: Results, tasks: list[str], lengths: list[int]) -> str:
    """A row of panels for each variant, with its seeds pooled."""
    pooled = {label: [cell for cells in seeds for cell in cells] for label, seeds in results.items() if any(seeds)}
    depths = sorted({cell["depth"] for cells in pooled.values() for cell in cells})
    panel_width, panel_height = len(depths) * CELL_WIDTH + GAP, (len(lengths) + 1) * CELL_HEIGHT + GAP
    width, height = LABELS + len(tasks) * panel_width, HEADER + len(pooled) * panel_height
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}">',
        "<style>text{font:10px sans-serif;fill:#14202b;text-anchor:middle}.light{fill:#fff}"
        ".title{font-size:12px;font-weight:bold;text-anchor:start}</style>",
        f'<rect width="{width}" height="{height}" fill="#fff"/>',
        text(width / 2, 14, "Scores by the needle's depth (%) and the length. A square without a number scores 100."),
    ]
    for column, task in enumerate(tasks):
        left = LABELS + column * panel_width
        lines.append(text(left, HEADER - 22, task, 'class="title"'))
        lines += [text(left + (i + 0.5) * CELL_WIDTH, HEADER - 8, f"{depth:.0f}") for i, depth in enumerate(depths)]
    for row, (label, cells) in enumerate(pooled.items()):
        top = HEADER + row * panel_height
        lines.append(text(LABELS, top + 11, label.replace("`", ""), 'class="title"'))
        scores: dict[tuple[int, str, float], list[float]] = {}
        for cell in cells:
            scores.setdefault((cell["length"], cell["task"], cell["depth"]), []).append(cell["score"])
        for place, length in enumerate(lengths, 1):
            y = top + place * CELL_HEIGHT
            squares = (
                square(LABELS + tasks.index(task) * panel_width + depths.index(depth) * CELL_WIDTH, y, mean(seeds))
                for (its_length, task, depth), seeds in scores.items()
                if its_length == length
            )
            lines.append(text(LABELS / 2, y + 11, length_name(length)) + "".join(squares))
    return "\n".join([*lines, "</svg>\n"])


def write_page(folder: Path, results: Results, tasks: list[str], notes: list[str]) -> Path:
    lengths = sorted({cell["length"] for seeds in results.values() for cells in seeds for cell in cells})
    lines = ["# The study", "", "These are small models trained from scratch, not the paper's 30B one."]
    lines += [f"Each seed's score is a mean over {', '.join(tasks)} and 11 depths; - is a run that has not ended."]
    lines += [*notes, "", *table(results, lengths)]
    if lengths:
        (folder / FIGURE).write_text(heat_maps(results, tasks, lengths))
        lines += ["", f"![Heat maps of every variant]({FIGURE})"]
    page = folder / "results.md"
    page.write_text("\n".join(lines) + "\n")
    return page
