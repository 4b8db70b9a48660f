"""Workbooks, and the files that hold weights, bounds and fixed entries."""

import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import oracle
import pytest
from support import assert_close

from jaxproj import _cli
from jaxproj._tables import limits, workbooks

NAMES = ["=a", "007", "oil"]
A = np.array([[1, 0.9, -0.2], [0.9, 1, 0.8], [-0.2, 0.8, 1]])
GRID = [[None, *NAMES], *([x, *row] for x, row in zip(NAMES, A.tolist(), strict=True))]
CSV = "u,v,w\n" + "\n".join(",".join(map(str, row)) for row in A)
FIRST_PAIR = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]], bool)


def workbook(corner=(1, 1), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                cell = sheet.cell(corner[0] + i, corner[1] + j, value)
                if value in NAMES:
                    cell.data_type = "s"
    book.save(content := io.BytesIO())
    return content.getvalue()


def matrix(output):
    return np.loadtxt(io.StringIO(output), delimiter=",", skiprows=1, usecols=(1, 2, 3))


@pytest.mark.parametrize("corner", [(1, 1), (5000, 200)])
def test_a_workbook_keeps_its_labels_and_every_bit(run, corner):
    rows = [["Correlations"], [], *GRID, [], ["Source: us"]]
    assert run(workbook(corner, risk=rows), "-o", "out.xlsx")[0] == 0
    top, *body = openpyxl.load_workbook("out.xlsx").active.rows
    for cells in (top[1:], [row[0] for row in body]):
        assert [(x.value, x.data_type) for x in cells] == [(x, "s") for x in NAMES]
    written = [[x.value for x in row[1:]] for row in body]
    np.testing.assert_array_equal(written, matrix(run(CSV)[1]))


def test_sheets_are_chosen_by_name(run):
    book = workbook(risk=GRID, keep=[["007", "=a", True]])
    Path("book.xlsx").write_bytes(book)
    assert "sheets 'risk', 'keep'. Name one with --sheet" in run(book)[2]
    assert "as book.xlsx:SHEET" in run(CSV, "--fixed", "book.xlsx")[2]
    options = ["--sheet", "risk", "--fixed", "book.xlsx:keep"]
    assert matrix(run(book, *options)[1])[0, 1] == 0.9
    assert "would be lost" in run(book, *options, "-o", "book.xlsx")[2]
    assert Path("book.xlsx").read_bytes() == book


def test_a_formula_without_a_value_is_no_missing_entry(run):
    book = workbook(risk=[[1, "=1/2"], [0.5, 1]])
    assert "formula in B1 has no saved value" in run(book, "--missing", "complete")[2]


def test_the_size_limit_holds_after_decompression(run):
    content = io.BytesIO(workbook(risk=GRID))
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("large.xml", bytes(limits.MAX_BYTES))
    assert "Decompressed, the workbook is over" in run(content.getvalue())[2]


@pytest.mark.parametrize(
    ("option", "content", "keywords"),
    [
        ("fixed", "v,u,1", {"fixed": FIRST_PAIR}),
        ("fixed", "v,u", {"fixed": FIRST_PAIR}),
        ("fixed", "first,second\nv,u\nu,v", {"fixed": FIRST_PAIR}),
        ("fixed", "x,y,keep\nv,u,Y\nv,w,N", {"fixed": FIRST_PAIR}),
        ("fixed", "v,u,0.9", {"fixed": FIRST_PAIR}),
        ("fixed", ",w,v,u\nw,,,\nv,FALSE,,\nu,FALSE,TRUE,", {"fixed": FIRST_PAIR}),
        ("fixed", "0,0,0\n1,0,0\n0,0,0", {"fixed": FIRST_PAIR}),
        ("weights", "x,y,w\nv,u,9", {"weights": 1 + 8 * FIRST_PAIR}),
        ("lower", "u;v;0,85", {"lower": np.where(FIRST_PAIR, 0.85, -np.inf)}),
        ("lower", None, {"lower": 0.1}),
        (
            "variable-weights",
            "name,weight\nw,4\nu,2",
            {"weights": np.outer([2, 1, 4], [2, 1, 4])},
        ),
        ("variable-weights", "w,u\n4,2", {"weights": np.outer([2, 1, 4], [2, 1, 4])}),
        (
            "variable-weights",
            ",0\nw,4\nu,2",
            {"weights": np.outer([2, 1, 4], [2, 1, 4])},
        ),
        ("variable-weights", "2\n1\n4", {"weights": np.outer([2, 1, 4], [2, 1, 4])}),
    ],
)
def test_controls_are_matched_by_label(run, option, content, keywords):
    Path("control").write_text(content or "")
    status, output, report = run(CSV, f"--{option}", "control" if content else "0.1")
    assert status == 0, report
    known = oracle.nearest(A, unit_diagonal=True, **keywords)
    assert_close(matrix(output), known, atol=1e-8)


@pytest.mark.parametrize(
    ("option", "content", "message"),
    [
        ("--weights", "u,z,2", "--weights control: The input has no label 'z'"),
        ("--weights", "1,2\n2,1", "2 variables instead of 3"),
        ("--weights", "u,v,-2", "--weights must be finite and at least 0"),
        ("--fixed", "u,v,0.5", "differ from the input's at ('u', 'v')"),
        ("--fixed", "x,y,keep\nc,d,maybe\nu,v,1", "'maybe' (line 2"),
        ("--weights", "1,2,5\n2,3,7", "--layout pairs"),
        ("--weights", "x,y,r,n\nu,v,2,9", "'r', 'n' of line 1. Keep one"),
        ("--fixed", "u,v,0", "marks no entry"),
        ("--variable-weights", "u,2\nu,3", "repeated: 'u'"),
    ],
)
def test_a_bad_control_is_named(run, option, content, message):
    Path("control").write_text(content)
    status, output, report = run(CSV, option, "control")
    assert (status, output) == (1, "") and message in report


def test_the_json_report_describes_the_output(run):
    x = matrix(run(CSV, "--shrink", "--json", "report.json")[1])
    report, least = (
        json.loads(Path("report.json").read_text()),
        np.linalg.eigvalsh(A)[0],
    )
    assert_close(x, (A - least * np.eye(3)) / (1 - least))
    assert report["distance"] == pytest.approx(np.linalg.norm(x - A))
    assert report["moves"][0] == {
        "row": "u",
        "column": "v",
        "before": 0.9,
        "after": x[0, 1],
    }
    assert "a file of its own" in run(CSV, "--json", "in")[2]


def test_a_decimal_comma_leaves_a_workbooks_numbers_alone(run):
    output = run(workbook(risk=[[1.125, 0], [0, 1]]), "--decimal", "comma", kind="sdd")[
        1
    ]
    assert output.startswith("1.125,")


def test_a_bare_mask_lies_over_the_cells_of_a_shuffled_file(run):
    Path("mask").write_text("1,0,0\n0,0,0\n0,0,0")
    shuffled = ",v,u,w\nu,.9,1,-.2\nv,1,.9,.8\nw,.8,-.2,1"
    known = oracle.nearest(A, unit_diagonal=True, fixed=FIRST_PAIR)
    assert_close(matrix(run(shuffled, "--fixed", "mask")[1]), known, atol=1e-8)


def edited(book, part, pattern, replacement):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name in (old := zipfile.ZipFile(io.BytesIO(book))).namelist():
            data, count = re.subn(pattern, replacement, old.read(name))
            assert count or not name.endswith(part)
            archive.writestr(name, data if name.endswith(part) else old.read(name))
    return content.getvalue()


def test_a_placeholder_for_a_formula_is_no_value(run):
    book = workbook(risk=[[1, "=1/2"], [0, 1]])
    book = edited(book, "sheet2.xml", rb"</f><v ?(/>|></v>)", b"</f><v>0</v>")
    assert "formula in B1 has no saved value" in run(book)[2]
    computed = edited(book, "xl/workbook.xml", rb'fullCalcOnLoad="1"', b"")
    assert run(computed)[1] == "1.0,0.0\n0.0,1.0\n"


def test_a_hidden_sheet_is_read_only_by_name(run, capsys):
    book = workbook(old=[[7]], risk=GRID)
    book = edited(book, "xl/workbook.xml", rb'(name="old"[^>]*)visible', rb"\1hidden")
    assert run(book)[2].startswith("Read a 3 x 3")
    Path("book.xlsx").write_bytes(book)
    assert _cli.main(["psd", "book.xlsx:old"]) == 0
    assert capsys.readouterr().out == "7.0\n"


def test_a_range_picks_one_of_a_sheets_tables(run):
    book = workbook((3, 26), risk=[[*row, None, *row] for row in GRID] + [["=A1"]])
    assert "Z7 has no saved value" in run(book)[2]
    assert "Z3:AC6, AE3:AH6" in run(book, "--range", "A1:ZZ6")[2]
    output = run(book, "--range", "$ae$3:ah6")[1]
    np.testing.assert_array_equal(matrix(output), matrix(run(CSV)[1]))


def test_blank_formatted_cells_are_never_kept():
    far = b"".join(
        b'<row r="%d"><c r="XFD%d" s="0"/></row>' % (i, i) for i in range(9, 20_000)
    )
    book = edited(
        workbook(risk=GRID), "sheet2.xml", b"</sheetData>", far + b"</sheetData>"
    )
    assert workbooks.read_sheet(book, None, None, ".").cells.shape == (4, 5)


@pytest.mark.parametrize("label", ["a\uffff", "a\x01", "a" * 32_768], ids=range(3))
def test_a_label_that_a_workbook_cannot_hold_is_refused(run, label):
    status, _, report = run(
        CSV.replace("u", label), "-o", "out.xlsx", "--encoding", "utf-8"
    )
    assert status == 1 and "cannot hold the label" in report
    assert not Path("out.xlsx").exists()


def test_no_workbook_is_written_that_is_too_large_to_read(run, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_BYTES", 1000)
    assert "too large to read back" in run(CSV, "-o", "out.xlsx")[2]
