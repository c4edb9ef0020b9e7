"""One simulated survey, saved in many ways, always reads as tidy.csv says."""

import csv
import io
import subprocess
import sys
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from jaxnmix.data.files.read import read_counts
from jaxnmix.errors import DataWarning, InputError

FILES = Path(__file__).with_name("files")
TIDY = (FILES / "tidy.csv").read_text(encoding="utf-8")
HEADER, *ROWS = csv.reader(io.StringIO(TIDY))
SURVEYED = [row for row in ROWS if row[3] not in ("", "NA")]
EXPECTED = sorted((row[0], int(row[1]), *map(float, row[3:])) for row in SURVEYED)


def records(counts):
    """Site, time, count, wind and elevation of each visit that was made."""
    wind, elev = (
        next(values for name, values in group.items() if name.lower() == wanted)
        for group, wanted in ((counts.visit_covs, "wind"), (counts.site_covs, "elev"))
    )
    return sorted(
        (counts.sites[i], counts.times[i, t], counts.y[i, t, v], wind[i, t, v], elev[i])
        for i, t, v in np.argwhere(~np.isnan(counts.y))
    )


def table(rows, separator=",", **options):
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, lineterminator="\n", **options).writerows(rows)
    return stream.getvalue()


def with_missing(word):
    rows = [row if row in SURVEYED else [*row[:3], word, word, row[5]] for row in ROWS]
    return table([HEADER, *rows])


def day(row):
    return date(int(row[1]), 4 + int(row[2]), 7 * int(row[2]))


def typed(row):
    return [row[0], *(None if text in ("", "NA") else float(text) for text in row[1:])]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "name",
    ["tidy", "r_export", "surveyed_rows_only", "european_excel", "visit_columns", "site_rows"],
)
def test_layouts_need_no_options(name):
    counts = read_counts(FILES / f"{name}.csv")
    assert counts.y.shape == (16, 4, 2)
    assert records(counts) == EXPECTED


def test_a_column_for_each_stop_gives_the_first_visits():
    counts = read_counts(FILES / "year_rows.csv")
    first = np.array([typed(row)[3] for row in ROWS if row[2] == "1"], dtype=float)
    np.testing.assert_array_equal(counts.y, first.reshape(16, 4, 1))
    assert counts.times[0].tolist() == [2012, 2013, 2015, 2018]


def test_blanks_are_zeros_only_once_the_user_says_so():
    path = FILES / "species_columns.csv"
    assert records(read_counts(path, count="Thrush", blank="zero")) == EXPECTED
    with pytest.warns(DataWarning, match="'Thrush' has blanks and no zeros"):
        unsettled = read_counts(path, count="Thrush")
    assert records(unsettled) == [record for record in EXPECTED if record[2]]


def test_a_bad_count_is_located():
    with pytest.raises(InputError, match=r"line 42 of bad_count\.csv, column 'count': '3\+'"):
        read_counts(FILES / "bad_count.csv")


def test_a_repeated_visit_is_located():
    with pytest.raises(InputError, match=r"site Dürr, year 2018, visit 1.*lines 32 and 130"):
        read_counts(FILES / "bad_duplicate.csv")


def test_the_choices_are_reported():
    notes = " ".join(read_counts(FILES / "european_excel.csv").notes)
    for choice in ("Windows-1252", "header is in line 3", "periods from 'Year'", "decimal marks"):
        assert choice in notes


SAVED = {
    **{name: TIDY.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    **{f"missing {word}": with_missing(word) for word in ("", "n/a", "NaN", ".", "-", "#N/A")},
    "cp1252": TIDY.encode("cp1252"),
    "decomposed accents": TIDY.replace("ü", "u\u0308", 3),
    "crlf": TIDY.replace("\n", "\r\n"),
    "cr": TIDY.replace("\n", "\r"),
    "tabs": TIDY.replace(",", "\t"),
    "bars": TIDY.replace(",", "|"),
    "spaces": with_missing("NA").replace(",", " "),
    "padded": TIDY.replace(",", " , "),
    "sep line": "sep=;\n" + TIDY.replace(",", ";"),
    "decimal commas": TIDY.replace(",", ";").replace(".", ","),
    "quoted decimal commas": table([[t.replace(".", ",") for t in r] for r in [HEADER, *ROWS]]),
    "more commas than separators": table(
        [[*HEADER, "note"], *([*row, "a, b, c, d, e, f, g, h, i"] for row in ROWS)], ";"
    ),
    "full-width digits": TIDY.replace("0.8", "０．８"),
    "all quoted": table([HEADER, *ROWS], quoting=csv.QUOTE_ALL),
    "title": "Counts, 2012 to 2018\nSite: Alps\n\n" + TIDY,
    "empty rows and columns": table(["", *row, "", ""] for row in [HEADER, [], *ROWS, []]),
    "reversed columns": table(row[::-1] for row in [HEADER, *ROWS]),
    "other names": table([["Plot ID", "YR", "Round", "Number", " WIND", "Elev:"], *ROWS]),
    "joined files": table([HEADER, *ROWS[:40], HEADER, *ROWS[40:]]),
    "write.table": table([HEADER, *([i, *row] for i, row in enumerate(SURVEYED, 1))], " "),
}


@pytest.mark.parametrize("name", SAVED)
def test_ways_of_saving(write, name):
    assert records(read_counts(write(SAVED[name]))) == EXPECTED


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([HEADER, ["", "", "", "birds", "m/s", "m"], *ROWS], "line 2 .* units"),
        ([HEADER, *ROWS, ["Total", "", "", "357", "", ""]], "totals in line 130"),
        ([HEADER, *ROWS, [], ["Entered by AB"]], "line 131 .* remark"),
    ],
)
def test_rows_that_are_not_data_are_left_out_with_a_warning(write, rows, message):
    with pytest.warns(DataWarning, match=message):
        assert records(read_counts(write(table(rows)))) == EXPECTED


def test_another_code_page_keeps_its_numbers_until_it_is_named(write):
    path = write(TIDY.encode("mac_roman"))
    assert records(read_counts(path, encoding="mac_roman")) == EXPECTED
    with pytest.warns(DataWarning, match="give encoding="):
        guessed = read_counts(path)
    assert sorted(r[1:] for r in records(guessed)) == sorted(r[1:] for r in EXPECTED)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y"),
        *("%d%b%Y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM", "days"),
    ],
)
def test_spellings_of_dates(write, form):
    def spelt(day):
        return (day - date(1899, 12, 30)).days if form == "days" else day.strftime(form)

    rows = [[row[0], spelt(day(row)), *row[3:]] for row in SURVEYED]
    counts = read_counts(write(table([["site", "Survey date", *HEADER[3:]], *rows])))
    assert records(counts) == EXPECTED
    assert counts.visit_covs["Survey date"][0, 0, 0] == (date(2012, 5, 7) - date(1970, 1, 1)).days


def test_a_workbook_with_a_title_dates_and_a_sheet_of_sites(tmp_path):
    rows = [[row[0], day(row), *typed(row)[3:5]] for row in SURVEYED]
    path = workbook(
        tmp_path / "survey.xlsx",
        About=[["Thrush survey"]],
        Data=[["Point counts"], [], ["Site", "Date", "Count", "Wind"], *rows],
        Sites=[["Site", "Elev"], *{row[0]: float(row[5]) for row in ROWS}.items()],
    )
    assert records(read_counts(path, sites_sheet="sites")) == EXPECTED


def test_sheets_that_look_alike_need_a_choice(tmp_path):
    rows = [HEADER, *map(typed, ROWS)]
    path = workbook(tmp_path / "survey.xlsx", Wren=rows[:9], Thrush=rows)
    assert records(read_counts(path, sheet="Thrush")) == EXPECTED
    with pytest.raises(InputError, match=r"Wren, Thrush\. Choose one with sheet="):
        read_counts(path)


def test_a_formula_with_no_value_is_not_a_blank(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["site", "count"], ["A", 0], ["B", "=1+1"]])
    with pytest.raises(InputError, match=r"Cell B3 .* formula with no saved value"):
        read_counts(path)


def test_a_small_csv_and_plain_formulas_import_nothing_heavy():
    script = f"""
import sys
from jaxnmix.data.design import build_design
from jaxnmix.data.files.read import read_counts
counts = read_counts({str(FILES / "tidy.csv")!r})
build_design("p", "~ scale(wind) + I(elev^2) + factor(year) - 1", counts, "visit")
print(sorted({{"formulaic", "openpyxl", "odfdo", "xlrd", "scipy"}} & set(sys.modules)))
"""
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert done.stdout.strip() == "[]", done.stderr
