"""Measurements as Markdown tables and an SVG chart. The first measurement is the one compared with the others."""

from statistics import geometric_mean

from measure import Measurement

COLOURS = ["#0b6e4f", "#e0a030", "#7a8aa0"]


def table(header: list[str], rows: list[list[str]]) -> str:
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *rows])


def query_table(results: list[Measurement], queries: list[str]) -> str:
    ours, *peers = results
    ratios = [{name: ours.query_seconds[name] / peer.query_seconds[name] for name in queries} for peer in peers]
    rows = [
        [name, *(f"{1000 * r.query_seconds[name]:.1f}" for r in results), *(f"{r[name]:.2f}" for r in ratios)]
        for name in queries
    ]
    means = [f"{1000 * geometric_mean(r.query_seconds[name] for name in queries):.1f}" for r in results]
    rows.append(["**geometric mean**", *means, *(f"**{geometric_mean(r.values()):.2f}**" for r in ratios)])
    return table(["query", *(f"{r.engine}, ms" for r in results), *(f"/ {peer.engine}" for peer in peers)], rows)


def step_table(results: list[Measurement]) -> str:
    def cell(result: Measurement, step: str) -> str:
        return f"{result.step_seconds[step]:.2f}" if step in result.step_seconds else ""

    rows = [[f"{step}, s", *(cell(result, step) for result in results)] for step in results[0].step_seconds]
    rows.append(["on disk, MB", *(f"{result.stored_bytes / 1e6:.0f}" for result in results)])
    rows.append(["version", *(result.version for result in results)])
    return table(["", *(result.engine for result in results)], rows)


def chart(results: list[Measurement], queries: list[str]) -> str:
    """A group of bars for each query, each scaled to the slowest engine."""
    left, width, bar, top = 150, 480, 11, 36
    group = bar * len(results) + 10
    height = top + group * len(queries)
    shapes = ['<rect width="100%" height="100%" fill="white"/>']
    for index, (result, colour) in enumerate(zip(results, COLOURS, strict=False)):
        x = left + 160 * index
        shapes.append(f'<rect x="{x}" y="10" width="12" height="12" fill="{colour}"/>')
        shapes.append(f'<text x="{x + 17}" y="20">{result.engine}</text>')
    for row, name in enumerate(queries):
        y, slowest = top + row * group, max(result.query_seconds[name] for result in results)
        shapes.append(f'<text x="{left - 8}" y="{y + group // 2}" text-anchor="end">{name}</text>')
        for index, (result, colour) in enumerate(zip(results, COLOURS, strict=False)):
            time, at = result.query_seconds[name], y + index * bar
            length = round(width * time / slowest)
            shapes.append(f'<rect x="{left}" y="{at}" width="{length}" height="{bar - 1}" fill="{colour}"/>')
            shapes.append(f'<text x="{left + length + 4}" y="{at + 9}" font-size="10">{1000 * time:.1f} ms</text>')
    size = f'width="{left + width + 70}" height="{height}" font-family="sans-serif" font-size="12"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size}>', *shapes, "</svg>\n"])
