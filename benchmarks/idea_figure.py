"""Draw the README's picture of the idea, with the numbers of the example in docs/method.md.

python benchmarks/idea_figure.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

INPUT, WEIGHTS = np.array([[0.9, 3.2], [0.1, 1.8]]), np.array([[1, 2], [3, -1]])
PROTOTYPES = np.array([[[0, 0], [1, 0], [1, 3]], [[0, 0], [2, 1], [0, 2]]])
TITLES = (
    "1. Cut the input\ninto pieces",
    "2. Find each piece's\nnearest prototype",
    "3. Look up its product\nwith the weights",
    "4. Add",
)
COLUMNS, CHOSEN, OTHER = (0.0, 2.6, 5.2, 7.5), "#cfe3ff", "#f3f3f3"


def main() -> None:
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    axes = figure.add_subplot(xlim=(-1, 8.5), ylim=(-3.6, 5.3))
    axes.set_axis_off()

    def box(column: int, y: float, text: str, colour: str = CHOSEN) -> None:
        frame = {"boxstyle": "round,pad=0.2", "facecolor": colour, "edgecolor": "#999"}
        axes.text(
            COLUMNS[column],
            y,
            f"{text:^10}".replace("-", "−"),
            ha="center",
            va="center",
            family="monospace",
            bbox=frame,
        )

    def arrow(column: int, start: float, end: float) -> None:
        axes.annotate(
            "", (COLUMNS[column + 1] - 0.6, end), (COLUMNS[column] + 0.6, start), arrowprops={"arrowstyle": "->"}
        )

    table, codes = (PROTOTYPES * WEIGHTS[:, None]).sum(2), np.square(INPUT[:, None] - PROTOTYPES).sum(2).argmin(1)
    for x, title in zip(COLUMNS, TITLES, strict=True):
        axes.text(x, 5.2, title, ha="center", va="top", weight="bold")
    for subspace, middle in enumerate((1.9, -1.9)):
        box(0, middle, ", ".join(map(str, INPUT[subspace])))
        for code, y in enumerate((middle + 1, middle, middle - 1)):
            colour = CHOSEN if code == codes[subspace] else OTHER
            box(1, y, ", ".join(map(str, PROTOTYPES[subspace, code])), colour)
            box(2, y, str(table[subspace, code]), colour)
        y = middle + 1 - codes[subspace]
        for column, ends in enumerate(((middle, y), (y, y), (y, 0))):
            arrow(column, *ends)
    box(3, 0, str(table[[0, 1], codes].sum()))
    axes.text(
        COLUMNS[3],
        -0.8,
        f"The exact sum of\nproducts is {(INPUT * WEIGHTS).sum():.1f}",
        ha="center",
        va="top",
        color="#555",
    )
    figure.savefig(Path(__file__).parents[1] / "docs/figures/idea.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
