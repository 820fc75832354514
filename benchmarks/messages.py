"""The balance, the Krylov iterations and the collective calls on many ranks.

python -m benchmarks.messages [RANKS [nested] [adaptive]]

The ranks may share few cores, since no time is measured.
"""

import sys

from benchmarks.timing import say
from testbed.messages.figures import SWEEPS, measured


def main(ranks=16, *names):
    for name in names or SWEEPS:
        alone, shared = measured(name, 1), measured(name, int(ranks))
        say(f"{name} on {ranks} ranks")
        for key, value in shared.items():
            say(f"  {key}: {value}" + (f", on one rank {alone[key]}" if key in alone else ""))
        assert shared["most over mean"] <= 1.2
        assert abs(sum(shared["Krylov"]) / sum(alone["Krylov"]) - 1) <= 0.3


if __name__ == "__main__":
    main(*sys.argv[1:])
