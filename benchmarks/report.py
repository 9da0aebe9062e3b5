"""Tables in the reStructuredText that the docs hold."""

from pathlib import Path

RESULTS = Path(__file__).parents[1] / "docs" / "results"


def write_table(name, header, rows):
    with (RESULTS / f"{name}.txt").open("w") as file:
        print_table(header, rows, file)


def print_table(header, rows, file=None):
    cells = [[str(cell) or (".." if j == 0 else "") for j, cell in enumerate(row)] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule, *lines = (
        "  ".join(map(str.ljust, row, widths)).rstrip() for row in [["=" * width for width in widths], *cells]
    )
    print("\n".join([rule, lines[0], rule, *lines[1:], rule, ""]), file=file, flush=True)
