"""The command line, on files as people save them."""

import csv
import io
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from support import assert_close

from jaxproj import _cli
from jaxproj._tables import command, limits

# Valid already, so that the output shows exactly what was read.
VALID = [[1, 0.5, -0.07], [0.5, 1, 0.125], [-0.07, 0.125, 1]]
NAMES = ["a", "é b", "NA"]
BARE = "1,0.5,-0.07\n0.5,1,0.125\n-0.07,0.125,1\n"
CLEAN = ",a,é b,NA\na,1,0.5,-0.07\né b,0.5,1,0.125\nNA,-0.07,0.125,1\n"
PAIRS = "a,é b,0.5\nNA,a,-0.07\né b,NA,0.125\n"
STATA = """(obs=9)

             |        u displa~t        w
-------------+---------------------------
           u |   1.0000
displacement |   0.5000   1.0000
           w |  -0.0700   0.1250   1.0000
"""
SPSS = "Correlations,,,,\n,,u,v,w\n" + "".join(
    f"{x},Pearson Correlation,{row}\n,Sig. (2-tailed),.2,.2,.2\n,N,9,9,9\n"
    for x, row in zip("uvw", BARE.replace(".5", ".5**").splitlines(), strict=True)
)
BROKEN = "1,1,-1\n1,1,1\n-1,1,1\n"


def relabelled(labels, corner=""):
    text = io.StringIO()
    rows = [[label, *row] for label, row in zip(labels, VALID, strict=True)]
    csv.writer(text).writerows([[corner, *labels], *rows])
    return text.getvalue()


def with_axes(rows, columns):
    lines = [[label, *row] for label, row in zip(rows, VALID, strict=True)]
    return "".join(",".join(map(str, x)) + "\n" for x in [["", *columns], *lines])


def parse(output):
    rows = list(csv.reader(io.StringIO(output)))
    if rows[0][0]:
        return np.array(rows, float), None
    assert rows[0][1:] == [row[0] for row in rows[1:]]
    return np.array([row[1:] for row in rows[1:]], float), rows[0][1:]


SAVED = {
    "clean": (CLEAN, NAMES),
    "bare": (BARE, None),
    "semicolons": (CLEAN.replace(",", ";").replace(".", ","), NAMES),
    "bare semicolons": (BARE.replace(",", ";").replace(".", ","), None),
    "tabs": (CLEAN.replace(",", "\t"), NAMES),
    "spaces": ("# saved\n" + BARE.replace(",", "   "), None),
    "excel hint": ("sep=|\r\n" + CLEAN.replace(",", "|"), NAMES),
    "percent": ("100%,50 %,(7%)\n50%,100%,12.5%\n−7%,12.5%,1\n", None),
    "bom and crlf": (CLEAN.replace("\n", "\r\n").encode("utf-8-sig"), NAMES),
    "windows": (CLEAN.encode("cp1252"), NAMES),
    "utf-16": (CLEAN.encode("utf-16"), NAMES),
    "blank rows": ("\n" + CLEAN.replace("\n", "\n,,,\n\n"), NAMES),
    "margins": ("".join(f",{line},,\n" for line in CLEAN.splitlines()), NAMES),
    "prose": (f"Correlations, 2024\nDaily,,,\n{CLEAN}Source: us, mostly\n", NAMES),
    "bare title": ("Correlations, final\n" + BARE, None),
    "corner": ("asset" + CLEAN, NAMES),
    "no corner": (CLEAN[1:], NAMES),
    "header only": ("a,é b,NA\n" + BARE, NAMES),
    "row labels only": (CLEAN.partition("\n")[2], NAMES),
    "shuffled": (",NA,A,É B\na,-0.07,1,.5\né b,.125,.5,1\nNA,1,-7e-2,.125", NAMES),
    "lower": ("1\n0.5,1\n-0.07,0.125,1\n", None),
    "lower, decimal commas": ("1,0\n0,5;1,0\n-0,07;0,125;1,0\n", None),
    "upper": ("1,0.5,-0.07\n,1,0.125\n,,1\n", None),
    "upper, ragged": ("1 0.5 -0.07\n  1 0.125\n    1\n", None),
    "no diagonal": (",a,é b,NA\na,,,\né b,0.5,,\nNA,-0.07,0.125,\n", NAMES),
    "blank diagonal": (",0.5,-0.07\n0.5,,0.125\n-0.07,0.125,\n", None),
    "stars": (CLEAN.replace("0.125", "0.125**"), NAMES),
    "stars in every row": ("a,1\né b,.5*,1\nNA,-.07*,.125**,1\n* p < .05\n", NAMES),
    "reliabilities": (CLEAN.replace(",1", ",(.85)"), NAMES),
    "savetxt": ("# u v w\n" + BARE.replace(",", " "), list("uvw")),
    "savetxt, commas": ("# u,v,w\n" + BARE, list("uvw")),
    "r, numbered rows": (with_axes("123", NAMES), NAMES),
    "r, no names": (with_axes("123", ["V1", "V2", "V3"]), ["V1", "V2", "V3"]),
    "r, identifiers": (
        with_axes(["S&P", "10y", "u v"], ["S.P", "X10y", "u.v"]),
        ["S&P", "10y", "u v"],
    ),
    "stata": (STATA, ["u", "displacement", "w"]),
    "spss": (SPSS, list("uvw")),
    "pairs": ("from,to,r\n" + PAIRS, NAMES),
    "pairs, bare": (PAIRS, NAMES),
    "pairs, prose": (f"Risk\n\n{PAIRS}Source: us, 2024\n", NAMES),
    "pairs, NA second": ("a,é b,.5\na,NA,-.07\né b,NA,.125\n", NAMES),
    "pairs, semicolons": (PAIRS.replace(",", ";").replace(".", ","), NAMES),
    "pairs, both ways": ("a,a,1\n" + PAIRS + "NA,a,-7%\n", NAMES),
    "pairs, from r": (",x,y,r\n1,u,v,.5\n2,u,w,-.07\n3,v,w,.125\n", list("uvw")),
    "pairs, numbered": ("3,2,.125\n1,1,1\n1,2,.5\n1,3,-.07\n", list("123")),
    "numbered": (relabelled(["0", "1", "2"]), ["0", "1", "2"]),
    "codes": (relabelled(["007", "010", "2020"], "id"), ["007", "010", "2020"]),
    "delimiters": (relabelled(["a;b", 'c,"d"', "e\tf"]), ["a;b", 'c,"d"', "e\tf"]),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_like_the_clean_file(run, form):
    content, labels = SAVED[form]
    status, output, report = run(content)
    assert status == 0, report
    assert parse(output)[1] == labels
    np.testing.assert_array_equal(parse(output)[0], VALID)


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        ("1,0,0\n0.5,1,0\n-0.07,0.125,1", "Only the lower", "--triangle lower"),
        (relabelled(["0.5", "1.5", "2.5"]), "Line 1 starts with", "--labels both"),
        (
            CLEAN.replace("0.125", "", 1),
            "missing at ('é b', 'NA')",
            "--missing complete",
        ),
        (
            BARE.replace("1", "NaN", 1),
            "--labels none",
            "--labels none --missing complete",
        ),
        (CLEAN.replace("é", "Ź").encode("cp1250"), "decode", "--encoding cp1250"),
        (
            relabelled(["株式", "債券", "原油"]).encode("shift_jis"),
            "decode",
            "--encoding shift_jis",
        ),
        ("i,j,r\n1,2,.5\n1,3,-.07\n2,3,.125\n", "or pairs", "--layout pairs"),
    ],
)
def test_ambiguity_is_refused_until_an_option_settles_it(run, content, message, remedy):
    status, output, report = run(content)
    assert (status, output) == (1, "")
    assert message in report and remedy.split()[0] in report
    np.testing.assert_array_equal(parse(run(content, *remedy.split())[1])[0], VALID)


def test_thousands_separators_need_evidence_or_an_option(run):
    content = "1.234;0;0\n0;2;0\n0;0;3\n"
    assert "'1.234' (line 1, column 1) may have" in run(content, kind="sdd")[2]
    assert parse(run(content, "--decimal", "comma", kind="sdd")[1])[0][0, 0] == 1234
    assert parse(run(content.replace("3\n", "3,5"), kind="sdd")[1])[0][0, 0] == 1234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.125", "0.125x", 1), "(line 3, column 4: 'NA') is not a"),
        ("1;0,5\n0.5;1\n", "'0.5' (line 2, column 1) has a point"),
        ("100%,50\n50%,100%\n", "'50' (line 1, column 2) has none"),
        ("100,50\n50,100\n", "diagonal is 100"),
        ("0.5\n0.2,0.3\n", "lack its diagonal"),
        ("b,0.5\nc,0.2,0.3\nd,0.1,0.2,0.4\n", "lack its diagonal"),
        ("a,1\nb,.5,1\nc,.2a,.3b,1\nd,.1a,.2b,.4c,1\n", "'.2a' (line 3"),
        ('1,"0.5"1\n0.5,1\n', '"0.5"1 (line 1) is not a number'),
        (PAIRS + "é b,a,0.6\n", "two values: 0.5 in line 1, and 0.6 in line 4"),
        ("x,y,r\na,c,high\n" + PAIRS, "'high' (line 2"),
        (PAIRS + "a,c,high\n", "'high' (line 4"),
        (PAIRS + "a,c,0.1\n", "missing at ('é b', 'c')"),
        ("1,0.5,0\n0.5,1\n0,0,1\n", "line 2 has 2 entries"),
        (CLEAN.rpartition("NA")[0], "3 column labels, and 2 rows"),
        (CLEAN.replace("a", "z", 1), "absent: 'a'; unexpected: 'z'"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04", "workbook"),
        (b"\x93NUMPY\x01\x00", "error"),
        pytest.param("1,0\n" * 4001, "limit of 4000 rows", id="long"),
    ],
)
def test_bad_files_are_explained_and_leave_no_output(run, content, message):
    status, output, report = run(content, "-o", "out.csv")
    assert (status, output, os.listdir()) == (1, "", ["in"])
    assert message in report


@pytest.mark.parametrize(
    ("kind", "diagonal", "off_diagonal"),
    [
        ("correlation", 1, 0.5),
        ("covariance", 1, 0.5),
        ("psd", 4 / 3, 2 / 3),
        ("sdd", 4 / 3, 2 / 3),
    ],
)
def test_each_kind_reaches_its_closed_form(run, kind, diagonal, off_diagonal):
    _, output, report = run(BROKEN, kind=kind)
    expected = np.where(np.eye(3), diagonal, off_diagonal * parse(BROKEN)[0])
    assert_close(parse(output)[0], expected, atol=1e-8)
    assert "Smallest eigenvalue: -1 ->" in report


def test_toeplitz_averages_the_diagonals(run):
    output = run("1,1\n1,3\n", kind="toeplitz")[1]
    assert_close(parse(output)[0], [[2, 1], [1, 2]], atol=1e-8)


def test_csv_and_npy_hold_the_same_bits(run, tmp_path):
    np.save(content := io.BytesIO(), parse(BROKEN)[0])
    for name in ["out.npy", "out.csv"]:
        options = "--min-eigenvalue", "0.1", "-o", name
        assert run(content.getvalue(), *options)[:2] == (0, "")
    matrix = np.load("out.npy")
    np.testing.assert_array_equal(np.loadtxt("out.csv", delimiter=","), matrix)
    assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(0.1)


def test_labels_never_become_formulas_and_survive_a_second_run(run):
    output = run(relabelled(["=1+1", "@x", "-y"]))[1]
    assert parse(output)[1] == ["'=1+1", "'@x", "'-y"]
    assert run(output)[1] == output


def test_failures_leave_the_old_output_alone(run, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    status, _, report = run(BROKEN, "-o", "out.csv", "--max-steps", "1", "--tol", "0")
    assert status == 1 and "Raise --max-steps" in report
    monkeypatch.setattr(os, "fsync", full_disk)
    status, _, report = run(BROKEN, "-o", "out.csv")
    assert status == 1 and "No space left" in report
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["in", "out.csv"]


def test_bad_paths_and_huge_files_are_refused_before_any_work(run, capsys):
    assert run(BROKEN, "-o", "nowhere/out.csv")[2].startswith("jaxproj: error: Cannot")
    os.truncate("in", limits.MAX_BYTES + 1)
    for path, message in [("in", "limit of 100 MB"), ("absent", "absent: No such")]:
        assert _cli.main(["psd", path]) == 1
        assert message in capsys.readouterr().err


def test_a_long_run_shows_signs_of_life(monkeypatch):
    heard = threading.Event()
    monkeypatch.setattr(command, "_SECONDS_BETWEEN_SIGNS_OF_LIFE", 0.001)
    monkeypatch.setattr(
        command, "tell", lambda text: "Still at it" in text and heard.set()
    )
    with command._signs_of_life("at it"):
        assert heard.wait(60)


def test_the_process_reads_standard_input_without_pandas():
    program = (
        "import runpy, sys; sys.modules.update(pandas=None, optax=None); "
        "runpy.run_module('jaxproj', run_name='__main__')"
    )
    command = [sys.executable, "-c", program, "sdd", "-"]
    done = subprocess.run(command, input=BARE, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(parse(done.stdout)[0], VALID)


def test_help_and_a_wrong_option_import_no_numerical_library():
    program = (
        "import runpy, sys; sys.modules.update(jax=None, numpy=None); "
        "runpy.run_module('jaxproj', run_name='__main__')"
    )
    for option, status in [("--help", 0), ("--wrong", 2)]:
        line = [sys.executable, "-c", program, "psd", "in", option]
        assert subprocess.run(line, capture_output=True).returncode == status


@pytest.mark.parametrize("label", ["é", "Zürich", "€ swap", "Société Générale", "Ö"])
@pytest.mark.parametrize("padding", ["", "\n"])
def test_short_windows_files_of_any_length_keep_their_labels(run, label, padding):
    output = run((relabelled([label, "b", "c"]) + padding).encode("cp1252"))[1]
    assert parse(output)[1] == [label, "b", "c"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("labels", [["YAŞ", "ÖLÇÜ", "GÜÇ"], ["Å", "Ä", "Ö"]])
def test_unicode_labels_are_kept(run, labels, encoding):
    assert parse(run(relabelled(labels).encode(encoding))[1])[1] == labels


def test_the_whole_file_decides_its_encoding(run):
    content = "Title\n" + ",,,\n" * 60_000 + CLEAN
    _, output, report = run(content.encode("cp1252"))
    assert parse(output)[1] == NAMES and "Windows-1252" in report
    assert "Windows-1252" not in run(BARE)[2]


def test_a_code_page_that_passes_for_windows_1252_gets_a_note(run):
    labels = ["нефть", "золото", "облигации"]
    content = relabelled(labels).encode("cp1251")
    assert "If labels look wrong, pass --encoding" in run(content)[2]
    assert parse(run(content, "--encoding", "cp1251")[1])[1] == labels


def test_the_command_writes_nothing_but_its_output(tmp_path):
    own = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "XDG"))}
    line = [sys.executable, "-m", "jaxproj", "correlation", "-"]
    options = {"env": own | {"HOME": str(tmp_path)}, "capture_output": True}
    assert subprocess.run(line, input=BROKEN.encode(), **options).returncode == 0
    assert list(tmp_path.iterdir()) == []


def test_integers_under_a_numbered_header_are_no_pairs(run):
    output = run("1,2,3\n4,1,0\n1,5,2\n0,2,6\n", kind="sdd")[1]
    np.testing.assert_array_equal(parse(output)[0], [[4, 1, 0], [1, 5, 2], [0, 2, 6]])
