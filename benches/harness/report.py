"""Samples into Markdown."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import median

from .figures import Figure, Samples, Target, values
from .rows import Row


def row_table(row: Row, samples: Samples) -> str:
    figures = [figure for figure in Figure if any(values(rounds, figure) for rounds in samples.values())]
    lines = ([name, *(spread(values(rounds, figure)) for figure in figures)] for name, rounds in samples.items())
    return f"### {row.name}: {row.title}\n\n" + table(["", *(figure.value for figure in figures)], lines)


def target_table(results: Sequence[tuple[Row, Samples]], other_builds: Sequence[str]) -> str:
    def for_each_build(target: Target) -> list[Target]:
        return [target, *(replace(target, contender=name) for name in other_builds if target.contender == "bytegate")]

    lines = [
        [row.name, describe(target), number(measured), bound(target), target.verdict(measured)]
        for row, samples in results
        for listed in row.targets
        for target in for_each_build(listed)
        if (measured := target.measure(samples)) is not None
    ]
    return "### Targets\n\n" + table(["Row", "Figure", "Measured", "Target", ""], lines) if lines else ""


def describe(target: Target) -> str:
    rivals = " and ".join(target.against)
    ratio = f" ÷ {'the better of ' * (len(target.against) > 1)}{rivals}" if rivals else ""
    return f"{target.figure.value}, {target.contender}{ratio}"


def bound(target: Target) -> str:
    return "-" if target.bound is None else f"{'≥' if target.at_least else '≤'} {target.bound:,}"


def spread(rounds: Sequence[float]) -> str:
    if not rounds:
        return "-"
    low, high = number(min(rounds)), number(max(rounds))
    return number(median(rounds)) + (f" ({low}-{high})" if low != high else "")


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def table(headings: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [headings, ["---"] * len(headings), *lines])
