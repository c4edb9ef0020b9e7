"""A workbook reads as it is shown, in each of the three formats."""

import struct
import zipfile
from datetime import date, time
from typing import NamedTuple

import openpyxl
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from jaxnmix.data.files.read import read_counts
from jaxnmix.errors import DataWarning, InputError

ERROR = "#REF!"


class Shown(NamedTuple):
    value: object
    format: str
    text: str


def xlsx(path, sheets, hidden, is_1904):
    book = openpyxl.Workbook()
    book.remove(book.active)
    if is_1904:
        book.epoch = CALENDAR_MAC_1904
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for i, row in enumerate(rows, 1):
            for j, value in enumerate(row, 1):
                cell = sheet.cell(i, j, value.value if isinstance(value, Shown) else value)
                if isinstance(value, Shown):
                    cell.number_format = value.format
                if value is None and j > 1 and row[j - 2] is not None:
                    sheet.merge_cells(start_row=i, end_row=i, start_column=j - 1, end_column=j)
            sheet.row_dimensions[i].hidden = i in hidden
        sheet.column_dimensions["B"].hidden = bool(hidden)
    book.save(path)


def xls(path, sheets, hidden, is_1904):
    book = xlwt.Workbook()
    book.dates_1904 = is_1904
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                if value == ERROR:
                    sheet.row(i).set_cell_error(j, ERROR)
                elif isinstance(value, Shown):
                    sheet.write(i, j, value.value, xlwt.easyxf(num_format_str=value.format))
                elif value is not None:
                    sheet.write(i, j, value)
            sheet.row(i).hidden = i + 1 in hidden
        sheet.col(1).hidden = bool(hidden)
    book.save(path)


def ods_cell(value):
    """As LibreOffice writes it."""
    if value is None:
        return "<table:covered-table-cell/>"
    value, form, text = value if isinstance(value, Shown) else (value, "", value)
    if value == ERROR:
        kind = 'string" table:formula="of:=#REF!" office:string-value="'
    elif isinstance(value, str):
        kind = "string"
    elif isinstance(value, bool):
        kind = f'boolean" office:boolean-value="{str(value).lower()}'
    elif isinstance(value, date):
        kind = f'date" office:date-value="{value}'
    elif isinstance(value, time):
        kind = f'time" office:time-value="PT{value:%HH%MM%SS}'
    else:
        kind = f'{"percentage" if "%" in form else "float"}" office:value="{value}'
    return (
        f'<table:table-cell office:value-type="{kind}"><text:p>{text}</text:p></table:table-cell>'
    )


def ods(path, sheets, hidden, is_1904):
    collapsed, rest = ' table:visibility="collapse"', 'table:number-columns-repeated="16000"'
    body = '<table:null-date table:date-value="1904-01-01"/>' * is_1904
    body = f"<table:calculation-settings>{body}</table:calculation-settings>"
    for title, rows in sheets.items():
        body += f'<table:table table:name="{title}"><table:table-column/>'
        body += f"<table:table-column{collapsed * bool(hidden)}/>"
        for i, row in enumerate(rows, 1):
            body += f"<table:table-row{collapsed * (i in hidden)}>"
            for j, value in enumerate(row):
                if j == 0 or value != row[j - 1]:
                    run = next((k for k, v in enumerate(row[j:]) if v != value), len(row) - j)
                    repeated = f'-cell table:number-columns-repeated="{run}"'
                    body += ods_cell(value).replace("-cell", repeated, 1)
            body += f"<table:table-cell {rest}/></table:table-row>"
        body += '<table:table-row table:number-rows-repeated="1000000">'
        body += f"<table:table-cell {rest}/></table:table-row></table:table>"
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    content = f"<office:body><office:spreadsheet>{body}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml", f"<office:document-content {spaces}>{content}</office:document-content>"
        )


@pytest.fixture(params=[xlsx, xls, ods])
def book(request, tmp_path):
    def save(hidden=(), is_1904=False, **sheets):
        path = tmp_path / f"survey.{request.param.__name__}"
        request.param(path, sheets, hidden, is_1904)
        return path

    return save


@pytest.mark.parametrize("is_1904", [False, True])
def test_cells_are_read_as_they_are_shown(book, is_1904):
    # 3 May 2012 is day 15,463 since 1970, 41,032 since 1900, and 39,570 since 1904.
    row = [
        *(Shown(7, "000", "007"), 3, Shown(0.135, "0%", "14%"), True, 2.5),
        *(Shown(date(2012, 5, 3), "dd/mm/yy", "03/05/12"), Shown(time(6, 30), "h:mm", "6:30")),
        39_570 if is_1904 else 41_032,
    ]
    header = ["site", "count", "cover", "wet", "wind", "date", "start", "end date"]
    counts = read_counts(book(is_1904=is_1904, Data=[header, row]))
    assert (list(counts.sites), counts.y.item(), counts.levels["wet"]) == (["007"], 3, ("TRUE",))
    found = [counts.site_covs[name][0] for name in ("cover", "wind", "date", "start", "end date")]
    assert_allclose(found, [13.5, 2.5, 15_463, 6.5, 15_463], rtol=1e-12)
    assert "percentages in 'cover'" in " ".join(counts.notes)


def test_an_error_is_not_a_blank(book):
    path = book(Data=[["site", "count"], ["A", 1], ["B", ERROR]])
    with pytest.raises(InputError, match=r"row 3 .* '#REF!' is not a count"):
        read_counts(path, blank="zero")


def test_hidden_rows_and_columns_are_read_and_reported(book):
    path = book(hidden=(3, 4), Data=[["site", "count"], ["A", 1], ["B", 2], ["C", 0]])
    with pytest.warns(DataWarning, match=r"Hidden rows .* \(2 of them: rows 3, 4 of"):
        counts = read_counts(path)
    assert counts.y.ravel().tolist() == [1, 2, 0]
    assert "Hidden columns are read like the others: count." in counts.notes


def test_years_merged_above_their_visits(book):
    rows = [
        ["Site", 2011, None, 2012, None],
        [None, 1, 2, 1, 2],
        ["A", 5, 5, 5, 0],
        ["B", 1, 2, 3, 4],
    ]
    counts = read_counts(book(About=[["Thrushes"]], Data=rows))
    assert_array_equal(counts.y, [[[5, 5], [5, 0]], [[1, 2], [3, 4]]])
    assert list(counts.periods) == [2011, 2012]


def test_animals_surveys_and_sites_on_three_sheets(book):
    path = book(
        Birds=[["site", "visit"], ["A", 2], ["A", 2]],
        Effort=[["site", "visit"], ["A", 1], ["A", 2], ["B", 1]],
        Plots=[["site", "elev"], ["B", 5], ["A", 7]],
    )
    counts = read_counts(
        path, sheet="Birds", surveys_sheet="Effort", sites_sheet="Plots", rows="animals"
    )
    assert_array_equal(counts.y[:, 0], [[0, float("nan")], [0, 2]])


def test_a_workbook_that_is_cut_short_is_refused(book):
    path = book(Data=[["site", "count"], ["A", 1]])
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(InputError, match="Save it again"):
        read_counts(path)


@pytest.mark.parametrize(
    ("save", "member", "written", "endless"),
    [
        (ods, "content.xml", b"<table:table-row>", b' table:number-rows-repeated="2000000000">'),
        (xlsx, "xl/worksheets/sheet1.xml", b'<row r="2"', b'000000000"'),
    ],
)
def test_an_endless_sheet_is_refused(tmp_path, save, member, written, endless):
    save(tmp_path / "whole", {"S": [["site", "count"], ["A", 1]]}, (), False)
    with zipfile.ZipFile(tmp_path / "whole") as old, zipfile.ZipFile(tmp_path / "a", "w") as new:
        for name in old.namelist():
            changed = written[:-1] + endless if name == member else written
            new.writestr(name, old.read(name).replace(written, changed))
    with pytest.raises(InputError, match=r"passes the limit|more rows than a sheet"):
        read_counts(tmp_path / "a")


def test_a_loop_among_the_short_sectors_of_an_xls_is_refused(write):
    def links(*sectors):
        return struct.pack("<128i", *sectors, *[-1] * (128 - len(sectors)))

    def entry(name, kind, child, first):
        tree = struct.pack("<HBBiii", 2 * len(name) + 2, kind, 1, -1, -1, child)
        start = name.encode("utf-16-le").ljust(64, b"\0") + tree
        return start.ljust(116, b"\0") + struct.pack("<iq", first, 512)

    sizes = struct.pack("<5H6x9i", 62, 3, 65534, 9, 6, 0, 1, 1, 0, 4096, 2, 1, -2, 0)
    header = bytes.fromhex("d0cf11e0a1b11ae1") + bytes(16) + sizes + links(0)[:436]
    folder = (entry("Root Entry", 5, 1, 3) + entry("Workbook", 2, -1, 0)).ljust(512, b"\0")
    with pytest.raises(InputError, match="its sectors form a loop"):
        read_counts(write(header + links(-3, -2, -2, -2) + folder + links(1, 0) + bytes(512)))
