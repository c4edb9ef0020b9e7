"""A table of estimates for the cells of a grid, written as a GeoTIFF."""

from typing import Any

import numpy as np
import pandas as pd

from jaxnmix.data.grids import Raster, coordinates, rasterio
from jaxnmix.data.labels import label_text
from jaxnmix.errors import DataWarning, InputError, warn
from jaxnmix.inference.regions import as_table
from jaxnmix.results.output import FilePath, check_writable, replacing


def write_grid(
    table: pd.DataFrame,
    grid: pd.DataFrame,
    path: FilePath,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
) -> None:
    """Write each cell's estimates as a GeoTIFF, which needs rasterio.

    Args:
        table: A result of `abundance("site", newdata=grid)`, or of `trend` or `predict`. Each
            column has a band for each period, with a name such as "estimate 2021".
        grid: The cells. Those from rasters keep their extent and projection.
        path: The file, which is replaced if it exists.
        x: The column of the cells' first coordinate, unless its name is an obvious one.
        y: That of the second.
        crs: The projection of a grid that did not come from rasters, such as "EPSG:32617".

    Examples:
        >>> grid = pd.DataFrame({"x": [50, 150], "y": [50, 50], "elev": [0.0, 1.0]})
        >>> cells = fit.abundance("site", newdata=grid)
        >>> nm.write_grid(cells, grid, "wrens.tif", crs="EPSG:32617")
        >>> list(nm.read_grid("wrens.tif"))[:4]
        ['x', 'y', 'estimate 2021', 'estimate 2022']
    """
    check_writable(path)
    library, (raster, places) = rasterio(), placed(as_table(grid), x, y, crs)
    bands = _bands(table, as_table(grid).index.to_flat_index())
    (height, width), transform = raster.shape, library.Affine(*raster.transform)
    layout = {"height": height, "width": width, "count": bands.shape[1], "transform": transform}
    storage = {"dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    with library.MemoryFile() as memory:
        with memory.open(driver="GTiff", crs=raster.crs, **layout, **storage) as image:
            for band, (name, column) in enumerate(bands.items(), 1):
                values = np.full(height * width, np.nan, np.float32)
                values[places] = column
                image.write(values.reshape(raster.shape), band)
                image.set_band_description(band, name)
        with replacing(path) as stream:
            stream.write(memory.getbuffer())


def placed(grid: pd.DataFrame, x: str | None, y: str | None, crs: Any) -> tuple[Raster, np.ndarray]:
    """The raster of a grid, and each row's flat position in it."""
    centres = [values for _, values in coordinates(grid, x, y)]
    known = grid.attrs.get("raster")
    raster = Raster(**known) if known else Raster.through(*centres)
    if raster is None or (places := raster.places(*centres)) is None:
        cells = "the rasters that they were read from" if known else "one regular grid"
        raise InputError(f"The coordinates are not the centres of distinct cells of {cells}.")
    if crs is None:
        if raster.crs is None:
            warn(DataWarning("The grid has no projection, so the file has none. Give it in crs=."))
        return raster, places
    try:
        given = rasterio().CRS.from_user_input(crs)
    except ValueError as error:
        raise InputError(f"crs={crs!r} is not a projection: {error}") from None
    if raster.crs and given != rasterio().CRS.from_wkt(raster.crs):
        raise InputError("The grid has another projection, and is not reprojected. Remove crs=.")
    return raster._replace(crs=given.to_wkt()), places


def _bands(table: pd.DataFrame, cells: pd.Index) -> pd.DataFrame:
    """With a row for each cell, in their order."""
    if not isinstance(table, pd.DataFrame | pd.Series) or cells.has_duplicates:
        raise InputError(
            "Give a table of estimates, and then a grid whose rows have distinct labels."
        )
    bands = pd.DataFrame(table)
    if list(bands.index.names)[-2:] == ["site", "period"]:
        # A community has bands for each species.
        bands = bands.unstack([name for name in bands.index.names if name != "site"])
        bands.columns = [" ".join(map(label_text, labels)) for labels in bands.columns]
    labels = bands.index.to_flat_index()
    if len(labels) != len(cells) or not cells.isin(labels).all():
        raise InputError("The table's rows are not the grid's. Give by='site' and newdata=grid.")
    return bands.set_axis(labels).reindex(cells).rename(columns=str)
