"""R's files, old workbooks, and workbooks that are mostly formatting."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import xlwt

import jaxcycles as jc
from jaxcycles.data._reader import _sources

FRAME = pd.DataFrame({"year": [2001, 2002, 2004], "count": [3.0, 0.0, 8.5]})
ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]


def assert_is_the_frame(panel):
    assert panel.years.tolist() == [2001, 2002, 2003, 2004]
    np.testing.assert_array_equal(panel.regional(), [3, 0, np.nan, 8.5])


@pytest.mark.parametrize("compression", [None, "gzip", "bzip2", "xz"])
def test_rds(tmp_path, compression):
    rdata.write_rds(tmp_path / "x.rds", FRAME, compression=compression)
    assert_is_the_frame(jc.read_panel(tmp_path / "x.rds"))


def test_a_workspace_with_several_tables_asks_which(tmp_path):
    rdata.write_rda(path := tmp_path / "x.RData", {"voles": FRAME, "mice": FRAME + 1})
    with pytest.raises(jc.InputError, match="mice"):
        jc.read_panel(path)
    assert_is_the_frame(jc.read_panel(path, sheet="voles"))


def r_text(*tokens):
    """An object as `saveRDS(x, ascii = TRUE, version = 2)` writes it."""
    return io.BytesIO("\n".join(map(str, ["A", 2, 262913, 131840, *tokens, ""])).encode())


def test_a_monthly_time_series():
    values = [526, 24, *range(1, 25)]
    tsp = [1026, 1, 262153, 3, "tsp", 14, 3, 1990, 1991 + 11 / 12, 12, 254]
    panel = jc.read_panel(r_text(*values, *tsp), time_unit="month")
    assert (panel.regional().tolist(), panel.clock.start) == (list(range(1, 25)), "1990-01")


def test_r_code_is_no_table():
    call = [6, 1, 262153, 4, "quit", 254]
    with pytest.raises(jc.InputError, match="no data frame"):
        jc.read_panel(r_text(*call))


def test_damage_and_size_in_r_files(tmp_path, monkeypatch):
    rdata.write_rds(path := tmp_path / "x.rds", FRAME, compression=None)
    with pytest.raises(jc.InputError, match="damaged"):
        jc.read_panel(io.BytesIO(path.read_bytes()[:-30]))
    monkeypatch.setattr(_sources, "MAX_BYTES", 10**5)
    with pytest.raises(jc.InputError, match="too large"):
        jc.read_panel(io.BytesIO(gzip.compress(path.read_bytes() + bytes(10**6))))


def test_xls(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("counts")
    for row, cells in enumerate(ROWS):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(tmp_path / "x.xls")
    assert_is_the_frame(jc.read_panel(tmp_path / "x.xls"))


def edited(archive, part, old, new):
    result = io.BytesIO()
    with zipfile.ZipFile(archive) as source, zipfile.ZipFile(result, "w") as copy:
        assert old in source.read(part)
        for name in source.namelist():
            content = source.read(name)
            copy.writestr(name, content.replace(old, new) if name == part else content)
    return io.BytesIO(result.getvalue())


def test_formatted_empty_cells_to_the_last_row_and_column():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for cells in ROWS:
        book.active.append(cells)
    book.save(saved)
    rows = (*range(5, 2000), 2**20)
    empty = "".join(f'<row r="{k}"><c r="A{k}" s="0"/><c r="XFD{k}" s="0"/></row>' for k in rows)
    end = b"</sheetData>"
    formatted = edited(saved, "xl/worksheets/sheet1.xml", end, empty.encode() + end)
    assert_is_the_frame(jc.read_panel(formatted))


def test_an_ods_row_that_stands_for_millions_is_refused(request):
    path, row = request.path.parent / "cases/small.ods", b"<table:table-row"
    with pytest.raises(jc.InputError, match="too large"):
        jc.read_panel(
            edited(path, "content.xml", row, row + b' table:number-rows-repeated="9000000"')
        )
