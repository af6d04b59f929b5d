"""Small problems that are hard for a regularized solver, against ``ot.emd2``."""

from argparse import Namespace
from collections import defaultdict

import numpy as np

from tests.support.hard import trial

from .harness import command_line, table


def sweep(options: Namespace) -> None:
    groups = defaultdict(list)
    for seed in range(1000 * options.first_seed, 1000 * options.first_seed + 500):
        groups[(found := trial(seed)).kind].append(found)
    rows = [
        (
            kind,
            f"{sum(x.converged for x in trials)} of {len(trials)}",
            f"{max(x.error for x in trials if x.converged):.1%}",
            f"{np.median([x.iterations for x in trials]):.0f}",
            max(x.iterations for x in trials),
        )
        for kind, trials in groups.items()
    ]
    header = "Kind", "Converged", "Their largest error", "Median iterations", "Most iterations"
    table("500 hard problems, with beta from 1.05 to 2", header, rows)


if __name__ == "__main__":
    command_line(__doc__, [sweep])
