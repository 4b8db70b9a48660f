"""The matrix is found among whatever else a sheet holds, or the file is refused."""

import itertools

import numpy as np
import pytest
from dressing import dressed, saved

from jaxproj._tables import files, grid

NAMES = ["tin", "tea", "oats"]
MATRIX = [[1, 0.5, -0.25], [0.5, 1, 0.75], [-0.25, 0.75, 1]]
BARE = "1,0.5,-0.25\n0.5,1,0.75\n-0.25,0.75,1\n"
ROWS = "".join(f"{x},{row}\n" for x, row in zip(NAMES, BARE.split(), strict=True))
TABLE = ",tin,tea,oats\n" + ROWS
PAIRS = "tin,tea,0.5,90\ntin,oats,-0.25,80\ntea,oats,0.75,70\n"


def read(content, area=None, **options):
    data, notes = content.encode() if isinstance(content, str) else content, []
    options = files.Options(area=area and grid.Range.parse(area), **options)
    cells = files.read_grid(data, notes, options)
    return *files.parse_table(cells, notes, options, "correlation")[0], " ".join(notes)


def beside(left, right, gap=","):
    lines = itertools.zip_longest(left.splitlines(), right.splitlines(), fillvalue="")
    return "".join(f"{x}{gap}{y}\n" for x, y in lines)


@pytest.mark.parametrize("is_ordinary", [True, False])
def test_a_dressed_matrix_is_read_exactly_or_refused(rng, is_ordinary):
    count = 0
    for _ in range(1500):
        rows, matrix, names = dressed(rng, is_ordinary)
        try:
            values, labels, _ = read(saved(rng, rows))
        except ValueError:
            assert not is_ordinary, rows
            continue
        if is_ordinary or not np.isnan(values).any():  # The command refuses gaps.
            assert np.array_equal(values, matrix) and labels == names, rows
            count += 1
    assert count > 750


@pytest.mark.parametrize(
    ("content", "labels", "note"),
    [
        (TABLE + ",,,\nN,250,,\n", NAMES, "Read A1:D4, and left out 'N' (A6)."),
        (TABLE + "Mean,.1,.2,.3\nSD,1,2,3\n", NAMES, "'Mean' (A5), 'SD' (A6)"),
        (TABLE + "\nBeta,.1,.2,.3\n", NAMES, "'Beta' (A6)"),
        (beside(TABLE, "\nchecked", ",,"), NAMES, "'checked' (F2)"),
        (
            beside(TABLE, "\n".join(["1,2"] * 9), ",,").replace("\n,,", "\n,,,,,"),
            NAMES,
            "'1' (F1)",
        ),
        (BARE + "N,250\n", None, "'N' (A4)"),
        (ROWS + "Year,2024\n", NAMES, "'Year' (A4)"),
        ("tin,tea,oats\n" + BARE + "N,250\n", NAMES, "'N' (A5)"),
        (beside("\ntin\ntea\noats", "tin,tea,oats\n" + BARE, ",,"), NAMES, ""),
        (
            ",7203,a,b\na,-.25,1,.5\nb,.75,.5,1\n7203,1,-.25,.75\n",
            ["a", "b", "7203"],
            "",
        ),
        (
            "Variable,M,SD,1,2,3\n1. a,3.1,.4,—\n"
            "2. b,2.2,.6,.5,—\n3. c,1.7,.9,-.25,.75,—\n",
            ["1. a", "2. b", "3. c"],
            "'M' (B1), 'SD' (C1)",
        ),
        ("1 2 3\n" + beside("1\n2\n3", BARE).replace(",", " "), list("123"), ""),
        ("tin,tea,oats\n" + beside("1\n2\n3", BARE), NAMES, ""),
    ],
)
def test_what_lies_around_the_matrix_is_left_out(content, labels, note):
    values, found, notes = read(content)
    np.testing.assert_array_equal(values, MATRIX)
    assert found == labels and note in notes


@pytest.mark.parametrize(
    ("content", "areas"),
    [
        (f"r\n{TABLE}\np-values\n{TABLE}", ["A2:D5", "A8:D11"]),
        (TABLE + TABLE, ["A1:D4", "A5:D8"]),
        (beside(TABLE, TABLE), ["A1:D4", "E1:H4"]),
        (f"{BARE}\n{BARE}", ["A1:C3", "A5:C7"]),
        (beside(BARE, BARE, ",,"), ["A1:C3", "E1:G3"]),
        (f"{ROWS}\np\n{TABLE}", ["A1:D3", "A6:D9"]),
    ],
)
def test_two_tables_are_given_as_ranges_that_each_read_one(content, areas):
    with pytest.raises(
        ValueError, match=f"{', '.join(areas)}. Choose one with --range"
    ):
        read(content)
    for area in areas:
        np.testing.assert_array_equal(read(content, area)[0], MATRIX)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE + "rye,.1,.2,.3\n", "Only one axis has 'rye'.*--range"),
        (TABLE.replace("oats,", "oat,") + "\n" + TABLE, "several tables"),
        (TABLE.replace("oats,", "oat,"), "absent: 'oat'; unexpected: 'oats'"),
        ("Var,1,2\n1. a,—\n2. b,.5,—\n3. c,.2,.1\n", "not square"),
        ("a,b,c\n.5\n.2,.1\n", "not square"),
        ("#VALUE!,#VALUE!,#VALUE!\n#VALUE!,1,.5\n#VALUE!,.5,1\n", "'#VALUE!' .line 1"),
        ("a,b,\n.5,1,b\n1,.5,a\n", "'b', 'a' stand below or right"),
        ("1,,.5\n,,\n.5,,1\n", "are both blank"),
        (",a,b,c\na,,,\nb,45,,\nc,10,40,\n", "45 in size. Add percent signs"),
        ("a,b,45\na,c,10\nb,c,40\n", "Add percent signs"),
        ("x,y,r,n\n" + PAIRS, "columns 'r', 'n' of line 1. Choose one with --value"),
        (PAIRS, "no header"),
    ],
)
def test_a_line_that_could_be_the_matrixs_is_never_dropped(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_value_or_range_picks_a_column_of_pairs():
    for content, options in (
        ("x,y,r,n\n" + PAIRS, {"value": "R"}),
        (PAIRS, {"area": "A1:C3"}),
    ):
        values, labels, _ = read(content, **options)
        assert np.array_equal(values, MATRIX) and labels == NAMES
    with pytest.raises(ValueError, match="Choose one with --value"):
        read("x,y,r,n\n" + PAIRS, value="rho")
    with pytest.raises(ValueError, match="two corners"):
        read(PAIRS, "A1")


def test_a_blank_first_pair_is_a_missing_entry():
    values, labels, _ = read("x,y,r\nrye,tea,\ntin,tea,.5\n")
    assert labels == ["rye", "tea", "tin"] and np.isnan(values[0, 1])
    assert np.isnan(read("tin,tea,\ntin,rye,.2\ntea,rye,.8\n")[0][0, 1])


def test_a_list_of_pairs_may_be_longer_than_a_matrix():
    pairs = itertools.combinations(range(100), 2)
    values = read("".join(f"v{i},v{j},{i / 1000}\n" for i, j in pairs))[0]
    assert values.shape == (100, 100) and values[99, 98] == 0.098


@pytest.mark.parametrize(
    "cells",
    [
        lambda i: ["1"] * 4001,
        lambda i: ["1"],
        lambda i: ["a", "b", "1"],
        lambda i: ["a", f"b{i}", "1"],
        lambda i: ["1"] * 50,
    ],
)
def test_an_endless_table_is_refused_while_it_is_read(cells):
    rows = (grid.Row(i, range(len(cells(i))), cells(i)) for i in range(1, 10_000))
    with pytest.raises(ValueError, match="limit of 4000 rows and columns"):
        list(grid.within_limits(rows, None))
