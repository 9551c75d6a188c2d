"""Workbooks, Parquet and archives, and the limits that keep a small file from growing huge."""

import datetime
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import fracjax as fj

pytestmark = pytest.mark.filterwarnings("error")

SERIES = pd.Series([998.5, np.nan, 1010.0], pd.date_range("2024-01-11", periods=3), name="Close")
ROWS = [["Date", "Close"]] + [[d.date(), None if np.isnan(v) else v] for d, v in SERIES.items()]


def archive(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in members.items():
            packed.writestr(name, content)
    return file.getvalue()


def xlsx(rows, more="", top=1, left=1):
    """A workbook, with `more` rows given as XML."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    for (row, column), value in np.ndenumerate(np.array(rows, dtype=object)):
        book.active.cell(top + row, left + column, value)
    book.save(file)
    with zipfile.ZipFile(file) as saved:
        members = {name: saved.read(name).decode() for name in saved.namelist()}
    return archive(
        {n: xml.replace("</sheetData>", more + "</sheetData>") for n, xml in members.items()}
    )


def xls(rows, stray=None):
    book, file = xlwt.Workbook(), io.BytesIO()
    page, dated = book.add_sheet("Data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for (row, column), value in np.ndenumerate(np.array(rows, dtype=object)):
        page.write(row, column, value, *[dated] * isinstance(value, datetime.date))
    if stray:
        page.write(*stray, 1.0)
    book.save(file)
    return file.getvalue()


def ods_cell(value, attributes=""):
    if isinstance(value, datetime.date):
        attributes += f' office:value-type="date" office:date-value="{value}"'
    elif isinstance(value, float):
        attributes += f' office:value-type="float" office:value="{value}"'
    elif value:
        attributes += ' office:value-type="string"'
    return f"<table:table-cell {attributes}><text:p>{value or ''}</text:p></table:table-cell>"


def ods_block(value, rows, columns):
    cell = ods_cell(value, f'table:number-columns-repeated="{columns}"')
    return f'<table:table-row table:number-rows-repeated="{rows}">{cell}</table:table-row>'


def ods(rows, more=""):
    body = "".join(f"<table:table-row>{''.join(map(ods_cell, r))}</table:table-row>" for r in rows)
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="Data">{body}{more}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    mimetype = "application/vnd.oasis.opendocument.spreadsheet"
    return archive({"mimetype": mimetype, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def read(content, **options):
    return fj.read_series(io.BytesIO(content), **options)


FILES = {
    "xlsx": lambda: xlsx(ROWS),
    "xlsx away from A1": lambda: xlsx(ROWS, top=3, left=2),
    "xlsx with empty cells far away": lambda: xlsx(
        ROWS, "".join(f'<row r="{row}"><c r="XFD{row}" s="0"/></row>' for row in range(5, 3000))
    ),
    "xls": lambda: xls(ROWS),
    "ods": lambda: ods(ROWS),
    "ods with formatted empty rows": lambda: ods(ROWS, ods_block(None, 1_048_000, 16_384)),
    "parquet": lambda: SERIES.to_frame().to_parquet(),
    "parquet with a column named 0": lambda: SERIES.to_frame("0").to_parquet(),
    "zip": lambda: archive({"a/b.csv": SERIES.to_csv(), "README.txt": "", "__MACOSX/._b": ""}),
    "zip of a workbook": lambda: archive({"b.xlsx": xlsx(ROWS)}),
}


@pytest.mark.parametrize("name", FILES)
def test_formats_give_the_same_series(name):
    series = read(FILES[name]())
    assert list(series.index) == list(SERIES.index)
    np.testing.assert_array_equal(series, SERIES)


def test_positions_and_lines_of_a_sheet_count_from_a1():
    series = read(xlsx(ROWS, top=3, left=2), value=2, lines=(3, 4))
    assert (series.tolist(), series.attrs["header_line"]) == ([998.5], 3)


def test_a_zip_of_several_tables_needs_a_name():
    content = archive({"a.csv": "t,y\n0,1\n", "b.csv": "t,y\n0,2\n1,3\n"})
    with pytest.raises(fj.InputError, match=r"such as sheet='b\.csv'"):
        read(content)
    assert read(content, sheet="b.csv").tolist() == [2, 3]


def test_parquet_without_pyarrow_names_it(monkeypatch):
    content = FILES["parquet"]()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(fj.InputError, match="pip install pyarrow"):
        read(content)


@pytest.mark.parametrize("name", ["xlsx", "xls", "ods", "parquet", "zip"])
def test_half_a_file_is_refused(name):
    content = FILES[name]()
    with pytest.raises(fj.InputError, match=r"(?i)save it"):
        read(content[: len(content) // 2])


def far_cell(column, row):
    return xlsx(ROWS, f'<row r="{row}"><c r="{column}{row}"><v>1</v></c></row>')


HUGE = {
    "xlsx row": (lambda: far_cell("A", 2_000_000_000), "5,000,000 observations"),
    "xlsx corner": (lambda: far_cell("XFD", 1_048_576), "500,000 cells"),
    "xlsx text": (lambda: xlsx([["long" * 8000]] * 400), "200 times"),
    "xls corner": (lambda: xls(ROWS, stray=(65_535, 255)), "500,000 cells"),
    "ods block": (lambda: ods(ROWS, ods_block(1.0, 1_000_000, 1000)), "1,000 MB"),
    "ods corner": (lambda: ods(ROWS, ods_block(None, 10**6, 1) + ods_block(1.0, 1, 9)), "cells"),
    "parquet rows": (lambda: pd.DataFrame({"y": np.zeros(5_000_001, "i1")}).to_parquet(), "5,000,"),
    "parquet cells": (lambda: pd.DataFrame({"y": np.zeros(10**6, "i1")}).to_parquet(), "200 times"),
    "zip": (lambda: archive({"a.csv": "1\n" * 2_000_000}), "200 times"),
    "gzip": (lambda: gzip.compress(b"1\n" * 2_000_000), "200 times"),
    "long line": (lambda: b"t,y\n0,1\n" + b"1," * 600_000, "1 MB"),
    "wide line": (lambda: b"1," * 30_000, "20,000 columns"),
}


@pytest.mark.parametrize("name", HUGE)
def test_limits(name):
    content, limit = HUGE[name]
    with pytest.raises(fj.InputError, match=f"limit of .*{limit}"):
        read(content())


def test_a_stream_is_refused_before_its_end():
    stream = io.BytesIO(b"1\n" * 20_000_000)
    with pytest.raises(fj.InputError, match="limit of 5,000,000"):
        fj.read_series(stream)
    assert stream.tell() < 12_000_000
