"""Tables in .xlsx workbooks."""

import datetime
import re
import zipfile

import openpyxl
import pytest
from openpyxl.comments import Comment

from passigrid import ScenarioError
from scenarios import limits

SHEET = "xl/worksheets/sheet1.xml"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def lines(value=20):
    return workbook(Lines=[["from", "to", "R"], [1, 2, value]])


@pytest.fixture
def save(tmp_path):
    """Save a workbook, with replacements in its XML for what only a spreadsheet would write."""

    def write(book, *replacements):
        path = tmp_path / "grid.xlsx"
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        for name, old, new in replacements:
            parts[name] = re.sub(b"<v/>|<v></v>", b"<v />", parts[name])  # as lxml writes it
            assert old in parts[name]
            parts[name] = parts[name].replace(old, new)
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, data in parts.items():
                archive.writestr(name, data)
        return path.name

    return write


def test_sheets_are_found_by_their_headers_or_named(read, save):
    branches = [["id", "from", "to", "R (Ω)", "In service"], [9, 1, 2.0, 1.125, False]]
    name = save(workbook(One=branches, Two=[["DGU", "Load\n(A)"], [1, "1,5"], [], [2, 1.125]]))
    found = read(name, name)
    assert [(each.id, each.load_current) for each in found.dgu] == [("1", 1.5), ("2", 1.125)]
    assert [(each.resistance, each.closed) for each in found.line] == [(1.125, False)]
    name = save(workbook(Old=branches, New=[["from", "to", "R"], [1, 2, 3]]))
    assert read(line=f"{name}#new").line[0].resistance == 3
    with pytest.raises(ScenarioError, match=r"which sheet.*\['Old', 'New'\]"):
        read(line=name)


def test_a_formula_gives_its_stored_value_or_an_error(read, save):
    def stored(value):
        return SHEET, b"</f><v />", b"</f><v>%d</v>" % value

    assert read(line=save(lines("=4*5"), stored(20))).line[0].resistance == 20
    for replacements in ((), (stored(0),)):
        with pytest.raises(ScenarioError, match="Lines: cell C2: its formula has no stored value"):
            read(line=save(lines("=4*5"), *replacements))


def test_a_unit_in_a_number_format_applies(read, save):
    book = lines()
    for shown, value in (('0.0 "mΩ"', 0.02), (r"0\ \m\Ω", 0.02), ("[Red]#,##0.00_);(0)", 20)):
        book["Lines"]["C2"].number_format = shown
        assert read(line=save(book)).line[0].resistance == value
    book["Lines"]["C2"].number_format = '0.0,"kΩ"'
    with pytest.raises(ScenarioError, match="scaling format"):
        read(line=save(book))


def test_units_in_comments_and_other_sheets_are_quoted(read, save):
    book = lines()
    book["Lines"]["C1"].comment = Comment("measured in mOhm", "")
    book.create_sheet("Read me").append(["Everything is per km"])
    warnings = "\n".join(read(line=save(book)).warnings)
    assert "'measured in mOhm'" in warnings
    assert "Read me: row 1: 'Everything is per km'" in warnings


def test_a_merged_cell_holds_wherever_it_reaches(read, save):
    book = workbook(DGUs=[["id", "Vin", "Vref"], [None, "kV"], [1, 0.8, 0.4], [2, None, 0.3]])
    for cells in ("A1:A2", "B2:C2", "B3:B4"):
        book["DGUs"].merge_cells(cells)
    found = [(each.source_voltage, each.reference) for each in read(save(book)).dgu]
    assert found == [(800, 400), (800, 300)]


@pytest.mark.parametrize(
    ("stored", "shown"),
    [(0.1, "0%"), (0.1, r"0\ %"), (0.1, '0.0" "%'), (10, '0" %"'), (10, r"0\%")],
)
def test_a_cell_that_shows_ten_percent(read, save, stored, shown):
    for title in ("tolerance", "tolerance (%)"):
        book = workbook(DGUs=[["id", title], [1, stored]])
        book["DGUs"]["B2"].number_format = shown
        assert read(save(book)).dgu[0].tolerance == 0.1


def test_ids_are_read_as_they_are_shown(read, save):
    book = workbook(DGUs=[["id"], [1], [2], ["North_x000D_\nroof"]])
    book["DGUs"]["A2"].number_format = '"DGU "0'
    book["DGUs"]["A3"].number_format = '"PV"-00'
    found = read(save(book)).scenario
    assert [found.label(each) for each in found.ids] == ["DGU 1", "PV-02", "North roof"]


def test_a_whole_column_may_be_merged(read, save):
    merged = b'</sheetData><mergeCells><mergeCell ref="J1:J1048576"/></mergeCells>'
    assert len(read(line=save(lines(), (SHEET, b"</sheetData>", merged))).line) == 1


def test_a_strict_workbook_is_refused_with_advice_on_saving(read, save):
    usual = b"schemas.openxmlformats.org/spreadsheetml/2006/main"
    name = save(lines(), ("xl/workbook.xml", usual, b"purl.oclc.org/ooxml/spreadsheetml/main"))
    with pytest.raises(ScenarioError, match='save it as an "Excel Workbook"'):
        read(line=name)


def test_wrong_stated_dimensions_lose_no_row(read, save):
    assert len(read(line=save(lines(), (SHEET, b'"A1:C2"', b'"A1:A1"'))).line) == 1


@pytest.mark.parametrize(
    ("value", "replacement", "reason"),
    [
        (datetime.date(2024, 5, 1), None, "the date or time 2024-05-01"),
        ("#DIV/0!", None, "'#DIV/0!' is not a number"),
        (1, (b"</sheetData>", b"</sheet"), "not a readable .xlsx workbook"),
        (1, (b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'), "not a readable"),
        (1, (b'<row r="2"', b'<row r="2000000000"'), "the limit is 10,000,000 cells"),
    ],
    ids=range(5),
)
def test_a_bad_workbook_names_the_cause(read, save, value, replacement, reason):
    with pytest.raises(ScenarioError, match=reason):
        read(line=save(lines(value), *([(SHEET, *replacement)] if replacement else [])))


def test_a_workbook_that_unpacks_past_the_limit_is_not_parsed(read, save, monkeypatch):
    name = save(lines(), (SHEET, b"<sheetData>", b"<sheetData>" + b" " * limits.FILE_BYTES))
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(ScenarioError, match="unpacks to more than the limit of 64 MiB"):
        read(line=name)
