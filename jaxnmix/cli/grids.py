"""The totals and the raster of `jaxnmix fit --grid`."""

from argparse import Namespace
from typing import Any

from jaxnmix.cli import console, interrupts, options
from jaxnmix.data.grids import read_grid
from jaxnmix.errors import InputError
from jaxnmix.results.densities import Titled
from jaxnmix.results.fit import Fit
from jaxnmix.results.rasters import placed, write_grid
from jaxnmix.results.regions import Grid


def grid_from(args: Namespace) -> Grid | None:
    """It is read before the fit, so that a fault in it costs no time."""
    if args.grid is None:
        options.refuse(args, options.GRID, "goes with --grid")
        return None
    if args.crs is not None and args.write_grid is None:
        raise InputError("--crs goes with --write-grid. Remove it.")
    files: dict[Any, str] = dict(args.grid)
    if len(files) < len(args.grid) or (None in files and len(files) > 1):
        raise InputError("Give --grid one file, or repeat it as NAME=FILE with distinct names.")
    table = read_grid(files.get(None) or files, x=args.x or "x", y=args.y or "y")
    if args.write_grid is not None:
        placed(table, args.x, args.y, args.crs)
    return Grid(table, args.weights, args.area, args.x, args.y, args.grid_by)


def results(args: Namespace, fit: Fit, grid: Grid) -> list[Titled]:
    """The tables to print, once any raster is written."""
    counted = args.area_unit, bool(args.size_bias)
    tables = list(grid.tables(fit, *counted))
    if args.write_grid is not None:
        cells = grid.cells(fit, *counted)
        with interrupts.writing:
            write_grid(cells, grid.table, args.write_grid, x=args.x, y=args.y, crs=args.crs)
        console.tell("note", f"Wrote each cell's abundance to {args.write_grid}.")
    return tables
