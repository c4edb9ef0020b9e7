import numpy as np
import pandas as pd
import pytest

import jaxnmix as nm
from jaxnmix.cli import main

SITES = pd.DataFrame({"site": ["A", "B", "C"], "length": [100, 200, 300]})
BREAKS = [0, 10, 25]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return nm.read_distances(tmp_path / "a.csv", **{"sites": SITES, "breaks": BREAKS} | options)

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("site,distance\nA,0\nA,10\nA,10.5\nC,25\nC,31\n", {}),
        (
            "site;Distance (m);n\nA;3,5;2\nB;;\nA;11;1\nC;12;1\nC;40;1\n",
            {"distance": "Distance (m)", "count": "n"},
        ),
        ("site,band\nA,1\nA,1\nA,2\nC,2\n", {}),
        ("site,band,count\nA,0-10,2\nA,10–25 m,1\nB,0-10,0\nC,10-25,1\nC,>25,1\n", {}),
        ("site,y1,y2\nA,2,1\nB,0,0\nC,0,1\n", {}),
        ("site,near,far\nA,2,1\nB,0,0\nC,0,1\n", {"count": ["near", "far"], "sites": None}),
    ],
)
def test_layouts(read, text, options):
    counts = read(text, **options)
    assert counts.y[:, 0].tolist() == [[2, 1], [0, 0], [0, 1]]
    assert (counts.protocol, counts.breaks) == ("distance", (0, 10, 25))
    left_out = any("Left out 1 of 5 detections" in note for note in counts.notes)
    assert left_out == any(far in text for far in ("31", "40", ">25"))


def test_periods_intervals_and_surveys_that_were_missed():
    rows = {
        "site": list("AAC"),
        "year": [2020, 2022, 2022],
        "dist": [4, 12, 3],
        "minute": [1, 2, 2],
    }
    sites = SITES.assign(surveyed_2020=[1, 1, 0], surveyed_2022=1)
    counts = nm.Counts.from_distances(
        pd.DataFrame(rows), sites=sites, breaks=BREAKS, interval="minute", occasions=3
    )
    assert counts.y.shape == (3, 2, 6)
    assert np.argwhere(counts.y > 0).tolist() == [[0, 0, 0], [0, 1, 3], [2, 1, 2]]
    assert np.isnan(counts.y).any(-1).tolist() == [[False, False], [False, False], [True, False]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("site,distance\nA,3\nB,-2\n", {}, "line 3.*'-2' is a negative distance"),
        ("site,distance\nA,3\nB,far\n", {}, "'far' is not a distance"),
        ("site,distance\nA,3\nD,2\n", {}, "not in the table of sites"),
        ("site,distance\nA,3\n", {"sites": None}, "Give sites="),
        ("site,distance\nA,3\n", {"breaks": [0, 25, 10]}, "out of order"),
        ("site,band\nA,3\n", {}, "not one of the 2 bands"),
        ("site,band\nA,0-20\n", {}, "not one of the 2 bands"),
        ("site,y1,y2,y3\nA,1,0,0\nB,0,1,0\nC,0,0,0\n", {}, "2 bands, but a.csv has 3"),
        ("site,count,metres away\nA,1,12\n", {}, "distance="),
        ("site,distance,t\nA,3,x\n", {"interval": "t"}, "write their ends"),
    ],
)
def test_faults_are_named(read, text, options, message):
    with pytest.raises(nm.InputError, match=message):
        read(text, **options)


def test_what_spoils_a_survey_is_warned_of(read):
    measured = np.random.default_rng(0).uniform(0, 25, 200).round()

    def rows(distances):
        return "site,distance\n" + "".join(f"A,{x}\n" for x in distances)

    assert read(rows(measured)).y.sum() == 200
    with pytest.warns(nm.DataWarning, match="heaped on the breaks at 10:"):
        read(rows([*measured, *[10] * 30]))
    with pytest.warns(nm.DataWarning, match="Left out 2 of 3"):
        read(rows([4, 300, 700]))
    with pytest.warns(nm.DataWarning, match="line 3.*gives no distance"):
        read(rows([4, ""]))


def test_the_model_must_have_the_same_breaks(read, tmp_path, capsys):
    counts = read("site,distance\nA,3\n")
    with pytest.raises(nm.InputError, match="same breaks"):
        nm.Model(protocol=nm.Distance([0, 10, 30])).bind(counts, K=9)
    with pytest.raises(nm.InputError, match=r"nm.Distance\(counts.breaks\)"):
        nm.Model().bind(counts, K=9)
    SITES.to_csv(tmp_path / "b.csv", index=False)
    line = ["inspect", str(tmp_path / "a.csv"), "--sites", str(tmp_path / "b.csv"), "--no-cache"]
    assert main([*line, "--breaks", "0,10,25"]) == 0
    assert "3 sites × 1 period × 2 cells" in capsys.readouterr().out
