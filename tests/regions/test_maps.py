"""Rasters in and out, maps, the report and the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxnmix as nm
from jaxnmix.cli import main

rasterio = pytest.importorskip("rasterio")

UTM, TRANSFORM = "EPSG:32617", (30, 0, 456000, 0, -20, 3113000)
ELEV = np.array([[-9999, -9999, -9999], [-9999, 10, 20], [30, 40, -50]], np.int16)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def raster(path, values=ELEV, crs=UTM, transform=TRANSFORM):
    layout = dict(zip(("height", "width"), values.shape, strict=True), count=1, dtype=values.dtype)
    place = {"crs": crs, "transform": rasterio.Affine(*transform)}
    with rasterio.open(path, "w", driver="GTiff", nodata=-9999, **layout, **place) as image:
        image.write(values, 1)
        image.scales = [0.01]
    return path


def test_rasters_keep_their_place_and_projection(fit):
    grid = nm.read_grid(
        {"elev": raster("a.tif"), "cover": raster("b.tif", ELEV.T.copy())}, x="east"
    )
    assert_allclose(grid.iloc[0], [456075, 3112990, np.nan, 0.3])
    with pytest.warns(nm.DataWarning, match="Left out 1 of the 6 rows"):
        cells = fit.abundance("site", newdata=grid[::-1])
    nm.write_grid(cells, grid, "out.tif")
    with rasterio.open("out.tif") as image:
        assert (image.crs, tuple(image.transform)[:6]) == (rasterio.CRS.from_string(UTM), TRANSFORM)
        assert image.descriptions[::4] == ("estimate 2001", "se 2001", "lower 2001", "upper 2001")
        b = fit.params["lam"]
        lam = np.exp(b[0] + b[1] * np.where(ELEV < -99, np.nan, ELEV / 100))
        assert_allclose(image.read(1), lam, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:32618"}, "their projections differ"),
        ({"values": ELEV[1:]}, "3 × 3 and 2 × 3 cells"),
        ({"transform": (30, 0, 456015, 0, -20, 3113000)}, "0.75 cells apart"),
        ({"transform": (31, 0, 456000, 0, -20, 3113000)}, "cells apart"),
    ],
)
def test_rasters_that_do_not_line_up_are_refused(options, message):
    with pytest.raises(nm.InputError, match=f"a.tif and b.tif do not line up: .*{message}"):
        nm.read_grid({"elev": raster("a.tif"), "cover": raster("b.tif", **options)})


def test_other_faults_of_rasters(fit, grid, tmp_path):
    (tmp_path / "text.tif").write_text("elev\n1\n")
    for source, message in (
        ("text.tif", "as a GeoTIFF"),
        ("none.tif", "no such file"),
        ({}, "path"),
    ):
        with pytest.raises(nm.InputError, match=message):
            nm.read_grid(source)
    with pytest.warns(nm.DataWarning, match="in degrees"):
        nm.read_grid(raster("a.tif", crs="EPSG:4326", transform=(0.1, 0, 8, 0, -0.1, 47)))
    cells, read = fit.abundance("site", newdata=grid), nm.read_grid(raster("elev.tif"))
    for table, cells_of, message in (
        (fit.abundance(newdata=grid), grid, "rows are not the grid's"),
        (cells, grid.assign(x=grid["x"] + np.sqrt(grid.index)), "one regular grid"),
        (cells, read.assign(x=read["x"] / 1000), "the rasters that they were read from"),
    ):
        with pytest.raises(nm.InputError, match=message):
            nm.write_grid(table, cells_of, "text.tif", crs=UTM)
    assert (tmp_path / "text.tif").read_text() == "elev\n1\n"


def test_a_map_puts_each_cell_in_its_place(fit, grid):
    cells = fit.abundance("site", newdata=grid).xs(2002, level="period")
    ax = nm.plots.map(fit, grid, "x", "y", period=2002, ax=Figure().subplots())
    (image,), bar = ax.images, ax.figure.axes[1]._colorbar
    assert image.get_extent() == [0, 500, 600, 1000]
    colours = image.get_array().reshape(20, 4)
    assert colours[0, 3] == 0
    assert (colours[1:] == bar.mappable.to_rgba(cells["estimate"], bytes=True)).all()
    scattered = grid.assign(x=grid["x"] + np.sqrt(grid.index))
    ax = nm.plots.map(fit, scattered, period=2002, show="cv", ax=Figure().subplots())
    assert_allclose(ax.collections[0].get_array(), cells["se"] / cells["estimate"])
    with pytest.raises(nm.InputError, match="no period '2003'"):
        nm.plots.map(fit, grid, period=2003)


def test_the_command_gives_totals_and_a_raster(fit, grid, capsys):
    fit.save("a.fit")
    grid.to_csv("grid.csv", index=False, sep=";", decimal=",")
    command = ["fit", "--load", "a.fit", "--no-check", "--json", "--grid"]
    more = ["--weights", "2.5", "--grid-by", "zone", "--write-grid", "out.tif", "--crs", UTM]
    assert main([*command, "grid.csv", *more]) == 0
    table = pd.DataFrame(json.loads(capsys.readouterr().out)["grid_abundance_by"])
    assert_allclose(table.iloc[:, 2:], fit.abundance("zone", newdata=grid, weights=2.5))
    cells = fit.abundance("site", newdata=grid, weights=2.5)["se"][3::4]
    assert_allclose(
        nm.read_grid("out.tif")[["x", "y", "se 2005"]], np.c_[grid[["x", "y"]], cells], 1e-6
    )
    assert main([*command, f"height={raster('a.tif')}"]) != 0
    printed = capsys.readouterr()
    assert "no column 'elev'" in printed.err
    assert json.loads(printed.out)["loglik"] == fit.loglik
    assert main([*command, "elev=a.tif", "--write-grid", "a.tif"]) != 0
    assert "would overwrite the grid" in capsys.readouterr().err


@pytest.mark.slow
def test_the_prairie_report_has_the_total_its_maps_and_its_warning(real_data, tmp_path):
    counts = nm.read_counts(real_data / "prairie_birds.csv", select={"species": "EATO"})
    protocol = nm.Distance([0, 25, 50, 100, 250], survey="point")
    fit = nm.fit(nm.Model(lam="~ forest + grass", dynamics="closed", protocol=protocol), counts)
    grid, b = nm.read_grid(real_data / "prairie_grid.csv"), fit.params["lam"]
    total = np.exp(b[0] + grid[["forest", "grass"]] @ b[1:]).sum() / (np.pi * 2.5**2)
    with pytest.warns(nm.DataWarning, match="of the 4,838 rows"):
        assert fit.abundance(newdata=grid, area=1)["estimate"].item() == pytest.approx(total)
    with pytest.warns(nm.DataWarning, match="of the 4,838 rows"):
        nm.report(fit, "report.html", newdata=grid, area=1)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "lie outside the surveyed range" in page
    assert page.split("The region")[1].split("</section>")[0].count("<img") == 2
