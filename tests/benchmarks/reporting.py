"""Running a fit beside unmarked, and printing the result."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tests.benchmarks import processes
from tests.benchmarks.processes import measure, median


@dataclass
class Bench:
    folder: Path
    has_peer: bool
    repeats: int
    seeds: range
    disagreed: bool = False

    def real(self, name):
        if not (folder := os.environ.get("JAXNMIX_DATA")):
            print("  skipped: set JAXNMIX_DATA to the folder of real surveys")
            return None
        return str(Path(folder).resolve() / f"{name}.csv")

    def saved(self, name, y, across="year", **covariates):
        site, year = np.indices(y.shape[:2])
        columns = {"site": site + 1, across: year + 2001, "count": y[..., 0], **covariates}
        return self.table(name, columns)

    def table(self, name, columns):
        rows = np.stack([c.ravel() for c in np.broadcast_arrays(*columns.values())], 1)
        path = self.folder / f"{name}.csv"
        np.savetxt(path, rows, "%.12g", ",", header=",".join(columns), comments="")
        return str(path)

    def script(self, path, options):
        """A new Python process that imports, reads, compiles and fits, with an empty cache."""
        return median([measure("fit_once", path, options) for _ in range(self.repeats)])

    def twice(self, path, options, theirs):
        """A whole process with an empty cache, and another with what that one left there."""
        caches, runs = [tempfile.mkdtemp(dir=self.folder) for _ in range(self.repeats)], []
        for label in ("whole process", "whole process, run a second time"):
            runs.append(median([measure("fit_once", path, options, cache=one) for one in caches]))
            show(label, runs[-1].seconds, theirs, runs[-1].gigabytes)
        return runs[0]

    def unmarked(self, path, options, mode="once", repeats=1):
        if not self.has_peer:
            return None
        command = processes.unmarked_command(path, options, mode)
        return median([processes.timed(command) for _ in range(repeats)])

    def check(self, agrees, detail):
        print(f"  {'agrees' if agrees else 'DISAGREES'}: {detail}", flush=True)
        self.disagreed |= not agrees

    def compare(self, ours, theirs, loglik=1e-3):
        apart = np.max(abs(np.subtract(ours["coef"], theirs["coef"])) / ours["se"])
        gap = ours["loglik"] - theirs["loglik"]
        detail = f"estimates within {apart:.4f} SE, log-likelihood {gap:+.1e} from the peer's"
        self.check(ours["converged"] and apart < 0.1 and abs(gap) < loglik, detail)


def show(label, seconds, theirs=None, gigabytes=None):
    memory = "" if gigabytes is None else f"{gigabytes:5.2f} GB"
    ratio = "" if theirs is None else f"{theirs / seconds:9,.2f} × unmarked's speed"
    print(f"  {label:<46}{seconds:11,.4f} s {memory:8}{ratio}", flush=True)


def whole_fit(bench, path, options, loglik=1e-3, mode="once"):
    ours, peer = bench.script(path, options), bench.unmarked(path, options, mode)
    if peer:
        show("unmarked, whole process", peer.seconds, None, peer.gigabytes)
    show("whole process", ours.seconds, peer and peer.seconds, ours.gigabytes)
    show("compiled", measure("refit", path, options).result["again"], peer and peer.result["first"])
    if peer:
        bench.compare(ours.result, peer.result, loglik)
