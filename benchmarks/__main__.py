"""Print speed and memory beside the peers, as a Markdown table. Name some benchmarks to run only those."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

PEERS = ("wiener", "richardson_lucy", "tv", "bounded_least_squares", "blind", "learned")
SCALE = ("start_up", "cores", "memory")


def main(names: list[str]) -> None:
    if set(names) - {*PEERS, *SCALE}:
        sys.exit(f"choose from {', '.join(PEERS + SCALE)}")
    # Set before NumPy and DIPlib load, so that every library works on one core.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    from benchmarks import peers, scale
    from benchmarks.common import Row
    from deblur_cli.base.parallel import reuse_freed_memory

    def show(rows: Iterable[Row], size: str = "") -> None:
        for row in rows:
            print(
                f"| {row.name} | {size} | {row.value:.3g} | {row.detail} |",
                flush=True,
            )

    reuse_freed_memory()
    print("| Measure | MP | Result | Ours |\n|---|---|---|---|")
    for name in names or PEERS + SCALE:
        if name in PEERS:
            for size in (1, 12):
                show(getattr(peers, name)(size), str(size))
        else:
            with tempfile.TemporaryDirectory() as folder:
                show(getattr(scale, name)(Path(folder)))


if __name__ == "__main__":
    main(sys.argv[1:])
