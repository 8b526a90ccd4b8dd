"""Scan time, search time and recall against the share of rows that a reader sees."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from bench import corpus
from bench.contenders import CLEARANCE, EVERYONE, NO_POLICY
from bench.nearest import TOPICS
from bench.results import Section, percent
from bench.tables import WORLDS
from bench.world import SHARES

COLOURS = ("#555555", "#0072b2", "#e69f00", "#d55e00", "#009e73", "#cc79a7")

# A title, a table, the start of its cases' names, and their shares.
Panel = tuple[str, dict[str, dict[str, float]], str, tuple[float, ...]]


def draw(scan: Section, nearest: Section, path: Path) -> None:
    # A case's name ends with its share.
    searches = list(dict.fromkeys(case.rpartition(", ")[0] for case in nearest.tables["Recall"]))
    kinds = [kind for kind in searches if kind.endswith(TOPICS[0])][:2]
    panels: list[list[Panel]] = [
        [(f"Scan, {world} (ms)", scan.tables["Median ms"], world, SHARES) for world in WORLDS],
        [(f"Nearest 10, {kind} (ms)", nearest.tables["Mean ms"], kind, corpus.SHARES) for kind in kinds],
        [(f"Recall, {kind}", nearest.tables["Recall"], kind, corpus.SHARES) for kind in kinds],
    ]
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for column, pair in enumerate(panels):
        for row, (title, table, case, fractions) in enumerate(pair):
            shares = [percent(share) for share in fractions]
            axes = figure.add_subplot(2, 3, row * 3 + column + 1, title=title, xlabel="rows visible")
            for contender, colour, marker in zip(EVERYONE, COLOURS, ".osD^v", strict=True):
                if contender.title not in table[f"{case}, {shares[0]}"]:
                    continue
                axes.plot(
                    shares,
                    [table[f"{case}, {share}"][contender.title] for share in shares],
                    label=contender.title.replace("`", ""),
                    color=colour,
                    marker=marker,
                    markersize=4,
                    linestyle="--" if contender is NO_POLICY else "-",
                    linewidth=2.5 if contender is CLEARANCE else 1,
                )
            if title.startswith("Recall"):
                axes.set_ylim(0, 1.05)
            else:
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.grid(alpha=0.25)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "bench"}):
        figure.savefig(path, metadata={"Date": None})
