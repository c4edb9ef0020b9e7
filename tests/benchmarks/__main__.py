"""Speed and memory, beside unmarked where Rscript can load it. Run it on a quiet machine.

python -m tests.benchmarks [workload ...]
"""

import argparse
import compileall
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import processes
from tests.benchmarks.reporting import Bench
from tests.benchmarks.workloads import WORKLOADS


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"default: all of {', '.join(WORKLOADS)}")
    parser.add_argument("--alone", action="store_true", help="leave unmarked out")
    parser.add_argument("--repeats", type=int, default=3, help="short runs to take the median of")
    parser.add_argument("--seeds", default="0:60", help="those of the sweep, as first:last")
    args = parser.parse_args(arguments)
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"no workload {', '.join(unknown)}")
    # Installing the package would have done this, and an editable one may not be allowed to.
    for folder in ("jaxnmix", "tests"):
        compileall.compile_dir(processes.ROOT / folder, quiet=1)
    seeds = range(*map(int, args.seeds.split(":")))
    peer = None if args.alone else processes.r_version("unmarked")
    print(processes.measure("device").result["device"])
    print(f"unmarked {peer}" if peer else "unmarked was not run, so there are no ratios to it.")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), peer is not None, args.repeats, seeds)
        for name in args.workloads or WORKLOADS:
            print(f"\n{name}: {WORKLOADS[name].__doc__}", flush=True)
            WORKLOADS[name](bench)
    return int(bench.disagreed)


if __name__ == "__main__":
    sys.exit(main())
