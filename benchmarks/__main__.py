"""Print speed and memory beside the peers, as a Markdown table.

Name some benchmarks to run only those. `headline` stands for the main ones, and takes five minutes.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

import click

PEERS = ("learned", "tv", "wiener", "richardson_lucy", "split_bregman", "bounded_least_squares", "blind")
COMMANDS = ("photograph", "cores", "stack", "field", "methods", "batches", "start_up", "memory")
HEADLINE = (*PEERS[:3], *COMMANDS[:3])


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(["headline", *PEERS, *COMMANDS]))
@click.option(
    "--against",
    type=click.Path(exists=True, dir_okay=False),
    help="Another installed deblur, for `photograph` to compare with.",
)
@click.option("--large", is_flag=True, help="Time the peers at 12 megapixels too.")
def main(names: tuple[str, ...], against: str | None, large: bool) -> None:
    # Set before NumPy and DIPlib load, so that every library works on one core.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    from benchmarks import peers, scale
    from benchmarks.common import Row
    from deblur_cli.base.parallel import reuse_freed_memory

    def show(rows: Iterable[Row], size: str = "") -> None:
        for row in rows:
            print(f"| {row.name} | {size} | {row.value:.3g} | {row.detail} |", flush=True)

    reuse_freed_memory()
    print("| Measure | MP | Result | Ours |\n|---|---|---|---|")
    for given in names or PEERS + COMMANDS:
        for name in HEADLINE if given == "headline" else [given]:
            if name in PEERS:
                for size in (1, 12) if large else (1,):
                    show(getattr(peers, name)(size), str(size))
            else:
                with tempfile.TemporaryDirectory() as folder:
                    show(getattr(scale, name)(Path(folder), *[against] * (name == "photograph")))


if __name__ == "__main__":
    main()
