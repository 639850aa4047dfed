"""The text tables that `greedy-ops recover` reads and writes, and what it says of ambiguous ones."""

import io
import itertools
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.fft
from support.recover import K, M, N, assert_equal, command, problem, read, recover, refusal
from support.recover import files as files

from greedy_ops import omp, problems
from greedy_ops.cli import main

pytestmark = pytest.mark.usefixtures("files")

TABLE = np.array([[0.5, -2.25, 0], [1234.5, 0, 1e-05], [7, 0.125, -3], [2, 4, 8.5]])
COMPLEX = TABLE + 1j * TABLE[::-1]
PLAIN = "0.5,-2.25,0\n1234.5,0,1e-05\n7,0.125,-3\n2,4,8.5\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
SPACED = PLAIN.replace(",", " ")


def table(text, options="", m=None):
    Path("t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read("t.csv", options, m)


def refused(text, options="", m=None):
    with pytest.raises(ValueError) as error:
        table(text, options, m)
    assert "damaged" not in str(error.value)
    return str(error.value)


def each_line(pattern, text=PLAIN):
    return "".join(pattern.format(line, i=i, n=i + 1) + "\n" for i, line in enumerate(text.splitlines()))


def savetxt(array, **options):
    np.savetxt(file := io.StringIO(), array, **options)
    return file.getvalue()


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


FRAME = pd.DataFrame(TABLE)
NAMED = FRAME.set_axis(["p", "q, in V", "r"], axis=1)
DIALECTS = {
    "savetxt": savetxt(TABLE),
    "savetxt with comments": savetxt(TABLE, delimiter=",", header="p,q,r\nrun 3", footer="end"),
    "savetxt with a bare header": savetxt(TABLE, fmt="%12.5f", header="p q r", comments=""),
    "pandas": FRAME.to_csv(),
    "pandas with names": NAMED.to_csv(),
    "pandas without an index": NAMED.to_csv(index=False),
    "pandas with a header alone": FRAME.to_csv(index=False),
    "pandas with an index alone": FRAME.to_csv(header=False),
    "pandas with two headers": NAMED.set_axis(
        pd.MultiIndex.from_arrays([list("aab"), list("xyz")]), axis=1
    ).to_csv(),
    "pandas with tabs": FRAME.to_csv(sep="\t"),
    "pandas in German": FRAME.to_csv(sep=";", decimal=","),
    "pandas with quoted decimal commas": FRAME.to_csv(decimal=","),
    "pandas with a named index": FRAME.rename_axis("trial").to_csv(),
    "pandas with a shuffled index": NAMED.set_axis([7, 2, 9, 4]).to_csv(),
    "pandas with labels": FRAME.set_axis(["a 1", "b\nc", 'd"', "7"]).to_csv(),
    "pandas with dates": NAMED.set_axis(pd.date_range("2024-01-01", periods=4, freq="h")).to_csv(),
    "pandas with two indices": NAMED.set_axis(pd.MultiIndex.from_product([[1, 2], [5, 6]])).to_csv(),
    "pandas with wavelengths": FRAME.set_axis([400.5, 410.5, 420.5], axis=1).to_csv(),
    "pandas saved twice": pd.read_csv(io.StringIO(NAMED.to_csv())).to_csv(),
    "pandas quoting all": FRAME.to_csv(quoting=1),
    "pandas printing": FRAME.to_string(),
    "R write.csv": '"","V1","V2","V3"\n' + each_line('"{n}",{}'),
    "R write.csv2": '"";"V1";"V2";"V3"\n' + each_line('"{n}";{}', GERMAN),
    "R write.table": '"V1" "V2" "V3"\n' + each_line('"{n}" {}', SPACED),
    "R without quotes": "V1\tV2\tV3\n" + each_line("{n}\t{}", PLAIN.replace(",", "\t")),
    "R without column names": each_line('"{n}" {}', SPACED),
    "R with numbers for names": '"400","410","450"\n' + PLAIN,
    "MATLAB writematrix": PLAIN,
    "MATLAB -ascii": savetxt(TABLE, fmt="%16.7e", delimiter=""),
    "MATLAB -ascii -tabs": savetxt(TABLE, fmt="%16.7e", delimiter="\t", newline="\t\r\n"),
    "Fortran": savetxt(TABLE).replace("e", "D"),
    "Excel": ("\ufeffp,q,r\n" + PLAIN.replace("1234.5", '"1,234.50"')).replace("\n", "\r\n"),
    "Excel in German": ("Größe;µ;r\n" + GERMAN.replace("1234", "1.234")).encode("cp1252"),
    "Excel in French": GERMAN.replace("1234", "1\xa0234").encode("cp1252"),
    "Excel in Japanese": ("表,ソ,値\n" + PLAIN).encode("cp932"),
    "Excel's Unicode text": GERMAN.replace(";", "\t").encode("utf-16"),
    "Excel on an old Mac": PLAIN.replace("\n", "\r"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "a declared separator": "sep=;\n" + GERMAN,
    "a sheet's margins": ",,,,\n,Report 2024,,,\n,,,,\n,p,q,r,\n" + each_line(",{},") + ",,,,\n,,,,\n",
    "details and units": "Rate,1000\nDate,2024-01-02\n\np,q,r\nV,-,\n" + PLAIN + "\nSource: bench\n",
    "a title with a number": "Run 3 of the second day\n" + SPACED,
    "remarks": "name,p,q,r,note\n" + each_line("s {n},{},ok"),
    "an index at the end": "p,q,r,\n" + each_line("{},{n}"),
    "empty lines": PLAIN.replace("\n", "\n \n"),
    "comments": "% first\n" + each_line("{} # note {n}", SPACED),
    "padding": each_line(" {} ", PLAIN.replace(",", " ,\t")),
    "tabs that align": "0.5\t\t-2.25\t0\n1234.5\t0\t\t1e-05\n7\t\t0.125 -3\n2\t\t4\t\t8.5\n",
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "bars": "| p | q | r |\n|---|---|---|\n" + each_line("| {} |", PLAIN.replace(",", " | ")),
    "a title padded with NUL": "Instrument: " + "bench".ljust(700, "\0") + "\n" + PLAIN,
    "labels padded with NUL": each_line("s{n}\0\0\0,{}"),
    "a title above an empty row": "Results,,\n,,\n" + PLAIN,
    "details without a header": "Bench,,\nRate,1000,\n,,\n" + PLAIN,
    "a footer below labels": each_line("s{n},{}") + ",,,\nSource: bench,,,\n",
    "a total": each_line("s{n},{}") + "Total,1244,1.875,5.50001\n",
    "empty rows below an index": NAMED.to_csv() + ",,,\n,,,\n",
    "names of groups": "Left,,Right\np,q,r\n" + PLAIN,
    "wavelengths with their unit": "400 nm,410 nm,420 nm\n" + PLAIN,
    "wavelengths after a name": "Class,400,410,420\n" + each_line("s{n},{}"),
    "a separator at each end": "p,q,r,\n" + each_line("{},"),
    "a typographic minus in UTF-16": PLAIN.replace("-", "−").encode("utf-16"),
    "a title of one word": "Results\n" + PLAIN,
    "a mark at the end": PLAIN + "END\n",
    "a section at the end": PLAIN + "[Footer]\n",
    "a word far below": PLAIN + "\nChecked\n",
    "an underlined header": "p q r\n--- --- ---\n" + SPACED + "-----------\n",
    "units as words": "p,q,r\nVolt,Volt,seconds\n" + PLAIN,
    "no units, in brackets": "p,q,r\n[-],[-],[-]\n" + PLAIN,
    "no units, as dashes without a label": "name,p,q,r\n-,-,-,-\n" + each_line("s{n},{}"),
    "Excel's short dates": "day,p,q,r\n" + each_line("{n}-Jan,{}"),
    "a typographic minus": PLAIN.replace("-2", "−2"),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_tables_as_programs_save_them(name):
    for m in (None, 3, 4):
        same(table(DIALECTS[name], m=m), TABLE)


def spelled(pattern, separator):
    return "\n".join(separator.join(pattern.format(z.real, z.imag) for z in row) for row in COMPLEX)


@pytest.mark.parametrize(
    "text",
    [
        savetxt(COMPLEX),
        savetxt(COMPLEX, delimiter=","),
        pd.DataFrame(COMPLEX).to_csv(),
        spelled("{}{:+}i", ","),
        spelled("{}{:+}i", ";").replace(".", ","),
        spelled("({}+{}j)", " "),
        spelled("{} + {}i", "   ").replace("+ -", "- "),
        spelled("{}{:+}im", "\t"),
    ],
)
def test_complex_numbers(text):
    same(table(text), COMPLEX)


def test_a_late_fraction_or_complex_number_counts():
    start = "4;0;2\n" * 6000
    same(table(start + "0,5;1;1\n")[-2:], np.array([[4, 0, 2], [0.5, 1, 1]]))
    same(table(start + "2i;3-i;1\n")[[0, -1]], np.array([[4, 0, 2], [2j, 3 - 1j, 1]]))
    assert "line 6002: '1.5' in column 2" in refused(start + "0,5;1;1\n1;1.5;1\n")


@pytest.mark.parametrize("cell", ["", " ", '""', "NA", "NaN", "n/a", "#N/A", "#DIV/0!", "#WERT!", "<NA>"])
@pytest.mark.parametrize("position", [0, 2, 3, 11])
def test_a_missing_cell_is_nan(cell, position):
    cells, expected = np.array([line.split(",") for line in PLAIN.splitlines()], object), TABLE.copy()
    cells.flat[position], expected.flat[position] = cell, np.nan
    for header, separator in (("", ","), ("p\tq\tr\n", "\t")):
        same(table(header + "\n".join(map(separator.join, cells)), m=3), expected)


def test_a_quoted_empty_cell_makes_no_header():
    same(table('1.5,""\n2,3\n4,7\n', m=2), np.array([[1.5, np.nan], [2, 3], [4, 7]]))


@pytest.mark.parametrize("header", ["", "p,q,r\n"])
@pytest.mark.parametrize("position", [0, 1, 4])
def test_a_row_of_separators_is_a_missing_signal_but_no_row_of_a_matrix(header, position):
    expected = np.insert(TABLE, position, np.nan, 0)
    text = header + pd.DataFrame(expected).to_csv(header=False, index=False)
    same(table(text, m=3), expected)
    for options, m in (("--empty-rows Y=skip", 3), ("", 4), ("", None)):
        same(table(text, options, m), TABLE)


@pytest.mark.parametrize("position", [0, 1, 3])
def test_an_empty_signal_among_columns_stays(position):
    expected = np.insert(TABLE, position, np.nan, 1)
    same(table(pd.DataFrame(expected, columns=list("pqrs")).to_csv(index=False), m=4), expected)
    text = pd.DataFrame(expected).to_csv(header=False, index=False)
    assert "--empty-columns Y=keep" in refused(text, m=4)
    same(table(text, "--empty-columns keep", 4), expected)
    same(table(text, "--empty-columns skip", 4), TABLE)
    same(table(text), TABLE)


@pytest.mark.parametrize("line", ["oak,,,\n", "oak,NA,NA,NA\n"])
def test_a_labelled_signal_without_numbers_stays(line):
    same(table(line + each_line("s{n},{}"), m=3), np.insert(TABLE, 0, np.nan, 0))


def test_a_blank_line_in_a_single_column_is_a_missing_number():
    for gap in ("", '""'):
        same(table(f"{gap}\n0.5\n2\n", m=3), np.array([np.nan, 0.5, 2]))
        same(table(f"y\n0.5\n{gap}\n2\n", m=3), np.array([0.5, np.nan, 2]))


@pytest.mark.parametrize(
    ("text", "one", "other"),
    [
        ("0,1,2\n3,4,9\n", [[3, 4, 9]], [[0, 1, 2], [3, 4, 9]]),
        ("0,5,0\n1,0,7\n2,3,3\n", [[5, 0], [0, 7], [3, 3]], [[0, 5, 0], [1, 0, 7], [2, 3, 3]]),
        ("time,a\n0.5,1\n0.7,2\n", [[1], [2]], [[0.5, 1], [0.7, 2]]),
        ("a,1,5\nb,3,2\nTotal,9,7\n", [[1, 5], [3, 2]], [[1, 5], [3, 2], [9, 7]]),
        ("a,1,5\n#2,3,2\nc,4,4\n", [[1, 5], [4, 4]], [[1, 5], [3, 2], [4, 4]]),
        ("4,5\n2,25\n", [[4, 5], [2, 25]], [[4.5], [2.25]]),
        ("1,234\t5\n6\t7\n", [[1234, 5], [6, 7]], [[1.234, 5], [6, 7]]),
        ("1.234;5\n6;7\n", [[1.234, 5], [6, 7]], [[1234, 5], [6, 7]]),
    ],
)
def test_an_ambiguous_table_names_the_flags_that_settle_it(text, one, other):
    message = refused(text)
    flags = re.findall(r"--[a-z-]+ Y=\w+", message)
    assert "ambiguous" in message and [table(text, flag).tolist() for flag in flags] == [one, other]


@pytest.mark.parametrize(
    ("text", "m", "expected"),
    [
        ("1,2,3\n4,5,6\n", None, [[1, 2, 3], [4, 5, 6]]),
        ("1,0,0\n2,0,1\n3,1,1\n", None, [[1, 0, 0], [2, 0, 1], [3, 1, 1]]),
        ("0,5,0\n1,0,7\n2,3,3\n3,0,0\n", 3, [[0, 5, 0], [1, 0, 7], [2, 3, 3], [3, 0, 0]]),
        ("0,5,0\n1,0,7\n2,3,3\n", 2, [[5, 0], [0, 7], [3, 3]]),
        ("1,0\n0,1\n5,5\n", 2, [[1, 0], [0, 1], [5, 5]]),
        ("p,q\n4,5\n2,25\n", None, [[4, 5], [2, 25]]),
        ("100,200,300\n400,500,600\n", None, [[100, 200, 300], [400, 500, 600]]),
        ("0,5\n-0,25\n", 2, [0.5, -0.25]),
        ("0,5\n2\n1,5\n", 3, [0.5, 2, 1.5]),
        ("0\n2.5\n0.5\n", 3, [0, 2.5, 0.5]),
        ("0\n2.5\n0.5\n", 2, [2.5, 0.5]),
        (pd.Series([2.5, 0.5, 1]).to_csv(), 3, [2.5, 0.5, 1]),
        ('"x"\n"1" 2.5\n"2" 0.5\n', 2, [2.5, 0.5]),
        ("Sample rate: 44100\nSerial: 12345678\nx;y\n1;2\n5;3\n", None, [[1, 2], [5, 3]]),
        ("name,a,b\n,1.5,2.5\noak,2,3\nash,4,1\n", None, [[1.5, 2.5], [2, 3], [4, 1]]),
        ("Title\n0\t4\n", 2, [[0, 4]]),
        ("1,234;5\n", None, [[1.234, 5]]),
        ("1.234\t5\n", None, [[1.234, 5]]),
        ("TRUE,FALSE\nFalse,true\n", None, [[1, 0], [0, 1]]),
        ("16777217,-Inf\n", None, [[16777217, -np.inf]]),
    ],
)
def test_the_text_or_the_needed_shape_settles_a_doubt(text, m, expected):
    assert table(text, m=m).tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN.replace("0.5", "about 0.5"), "line 1: 'about 0.5' in column 1 is no number"),
        (PLAIN.replace("8.5", "oops"), "line 4: 'oops' in column 3"),
        ("1,2,3\n4,5,oops\n", "line 2: 'oops' in column 3"),
        (PLAIN.replace("-2.25", "(2.25)"), "'(2.25)'"),
        (PLAIN.replace("-3", "3-"), "'3-'"),
        (PLAIN.replace("1234.5", "1_234"), "'1_234'"),
        (PLAIN.replace("7,", "####,"), "'####'"),
        (each_line("{},{n}%"), "'1%' in column 4"),
        (PLAIN + "1,2\n", "line 5: it has 2 cell(s), but most rows have 3"),
        ("4,3\n" + PLAIN, "--skip-lines Y=1"),
        (PLAIN + "p,q,r\n" + PLAIN, "line 5: 'p'"),
        (each_line("s,{}").replace("s,7", '"s,7'), "line 3: a quotation mark is never closed"),
        ("p,q,r\n", "no table of numbers"),
        ("\n\n", "no table of numbers"),
    ],
)
def test_what_is_no_table_is_never_half_read(text, cause):
    assert cause in refused(text)


def test_flags_hold_for_one_table_or_for_all():
    assert table("5,5\n4,5\n2,25\n9,9\n", "--skip-lines 1 --skip-last y=1 --decimal comma").size == 2
    assert table("4,5\n2,25\n", "--separator Y=comma --separator space --skip-lines A=1").size == 4


@pytest.mark.parametrize("columns", [False, True])
def test_every_file_may_be_a_table(columns, files, capsys):
    A, Y = files
    Y[2, 3], weights = np.nan, np.linspace(0.5, 1, N)
    pd.DataFrame(A).to_csv("A.csv", sep=";", decimal=",")
    pd.DataFrame(Y.T if columns else Y).to_csv("Y.tsv.gz", sep="\t")
    pd.Series(weights).to_csv("w.csv")
    X = recover("--weights w.csv --chunk 3", "A.csv Y.tsv.gz")
    assert_equal(X.T if columns else X, omp(A, Y, K, weights=weights))
    assert Path("X.npy.failed.csv").read_text() == "signal,cause\n2,invalid\n"
    assert f"read A.csv as {M} x {N} numbers, from lines 2 to 13, without column(s) 1" in (
        capsys.readouterr().err
    )
    np.savetxt("y.txt", Y[0])
    assert_equal(recover(inputs="A.csv y.txt"), omp(A, Y[0], K))
    np.savetxt("Y.txt", np.c_[Y[:, 0], Y])
    assert "--skip-columns Y=COUNT" in refusal(capsys, inputs="A.csv Y.txt")


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(("name", "separator"), [("X.csv", ","), ("X.tsv", "\t"), ("X.txt", " ")])
def test_written_tables_read_back_exactly(name, separator, dtype):
    A, Y = problem(dtype)
    Y[1, 0] = np.nan
    np.save("A.npy", A)
    for stored in (Y, Y.T, Y[0]):
        np.save("Y.npy", stored)
        assert main(command(f"-o {name}")) == 0
        same(np.loadtxt(name, dtype, delimiter=separator), recover())
        same(read(name).squeeze().astype(dtype), np.load("X.npy"))


def test_a_table_is_written_for_a_spreadsheet_with_decimal_commas(files, capsys):
    assert main(command("-o X.csv --decimal OUT=comma")) == 0
    assert_equal(pd.read_csv("X.csv", sep=";", decimal=",", header=None).to_numpy(), omp(*files, K))
    assert "both separator and decimal" in refusal(capsys, "-o X.csv --decimal OUT=, --separator OUT=,")
    np.save("Y.npy", files[1][None])
    assert "write .npy" in refusal(capsys, "-o X.dat")


def test_a_large_table_is_never_held_whole():
    m, count = 1 << 6, 1 << 14
    np.save("A.npy", np.eye(m, 2))
    Path("Y.csv").write_text(("0.25," * (m - 1) + "1\n") * count)
    tracemalloc.start()
    try:
        X = recover(inputs="A.npy Y.csv")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * m * count and X.shape == (count, 2) and (X == 0.25).all()


LABELLED = "wood,p,q,r\n" + each_line("s{n},{}")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (LABELLED.replace("s2", "#2 repeat,1,2,3\ns2"), 3),
        (LABELLED + "% bark,1,n.d.,3\n", 6),
        (LABELLED + '"# 5",NA,NA,NA\n', 6),
        ("// a,1,2,3\n" + each_line("s{n},{}"), 1),
        (SPACED + "# 1 2 3\n", 5),
        ("p,q,r\n<0.01,<0.01,3.5\n" + PLAIN, 2),
        ("p,q,r\nn.d.,BDL,-\n" + PLAIN, 2),
        ("p,q,r\ntrace,trace,2\n" + PLAIN, 2),
        ("12%,13%,14%\n" + PLAIN, 1),
        ("12%,13%,14%\np,q,r\n" + PLAIN, 1),
        ("oak,1,2\n" + each_line("s{n},{}"), 1),
        ("wood,p,q,r\noak,lost,,\n" + each_line("s{n},{}"), 2),
        ("wood,p,q,r\noak,,spilt,\n" + each_line("s{n},{}"), 2),
        ("oak,spilt,,\n" + each_line("s{n},{}"), 1),
        (LABELLED + "oak,spilt,,\n", 6),
        (LABELLED + "#5,,,\n", 6),
        ("spilt,,\n" + PLAIN, 1),
        ("p,q,r\nno signal,,\n" + PLAIN, 2),
        (PLAIN + "no signal,,\n", 5),
        (LABELLED + "oak,spilt\n", 6),
        ("Report 2024,,,\n" + each_line("s{n},{}"), 1),
        (PLAIN + "spilt,,\n", 5),
        ("-1.5-2.5-3.5\n" + SPACED, 1),
        ("-1.5e-01-2.5e+00-3.5e+00\n\n" + SPACED, 1),
        ("100.123200.456300.789\n" + SPACED, 1),
        ("1.5 -2.5-3.5\n" + SPACED, 1),
        (SPACED + "-1.5-2.5-3.5\n", 5),
        (PLAIN + "i,j,i\n", 5),
        ("sample,3,1,2\n" + each_line("s{n},{}"), 1),
        (PLAIN + "ND,ND,ND\n", 5),
        ("p,q,r\nlow,high,absent\n" + PLAIN, 2),
        ("p,q,r\nn/d,n/d,n/d\n" + PLAIN, 2),
        ("trace,trace,trace\n" + PLAIN, 1),
        ("wood,p,q,r\noak,pending,pending,lost\n" + each_line("s{n},{}"), 2),
        (PLAIN + "pending,pending,pending\n", 5),
        (PLAIN + "oops\n", 5),
        ("wood,p,q,r\noak,-,-,-\n" + each_line("s{n},{}"), 2),
        (LABELLED + "oak\n", 6),
        ("timeout\n" + PLAIN, 1),
        ("nil,void,absent\n" + PLAIN, 1),
        ("p,q,r\n-,-,-\n" + PLAIN, 2),
        (SPACED + "****** ****** ******\n", 5),
        ("****** ****** ******\n" + SPACED, 1),
        (SPACED.replace("7 ", "#### #### ####\n7 "), 3),
        (SPACED + "--- --- ---\n", 5),
        (LABELLED + "Median,4.5,0.06,0\n", 6),
        (LABELLED + "Mean,311,0.47,1.4\nSD,616,2.6,4.9\n", 6),
    ],
)
def test_a_line_that_could_be_data_is_an_error_that_a_flag_settles(text, line):
    message = refused(text, m=3)
    assert f"line {line}" in message
    same(table(text, re.search(r"--[a-z-]+ Y=\w+", message)[0].replace("COUNT", "1"), 3), TABLE)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LABELLED.replace("s2", "#2 repeat").replace("s4", "% bark"), "--comments keep"),
        (LABELLED.replace("s1", "run 1 #b").replace("s4", "run 4 % dry"), ""),
        (each_line("sample_x,{}"), ""),
        ("sample,0,1,2\n" + each_line("sample_x,{}"), ""),
        ("# 2024\n# run 3\n#\n# p q r\n# -----\n" + SPACED, ""),
        ("Rate,1000,,\n" + LABELLED, ""),
        ("The second run\n\np q r\n" + SPACED, ""),
        ("p,q,r\nmV,mV,mV\n" + PLAIN, ""),
        ("p,q,r\n[kg],[furlong],[kg]\n" + PLAIN, ""),
        ("2theta,counts,Na\n%,V,-\n" + PLAIN, ""),
    ],
)
def test_labels_headers_and_comments_that_are_clear(text, options):
    same(table(text, options), TABLE)


NOISE = np.random.default_rng(0).random((9, 8)).round(4)
AXES = {
    "falling": 1800 - 4 * np.arange(9),
    "falling by fractions": 4.5 - 0.25 * np.arange(9),
    "uneven": (1e7 / np.linspace(400, 700, 9)).round(2),
    "logarithmic": np.logspace(-2, 2, 9).round(4),
    "two detectors": [400.5, 410.5, 420.5, 430.5, 440.5, 425.25, 435.25, 445.25, 455.25],
    "two uneven detectors": [400.5, 412.5, 427.5, 445.5, 466.5, 451.25, 470.25, 495.25, 525.25],
    "serial dates": [45293, 45304, 45281, 45355, 45300, 45290, 45311, 45360, 45299],
    "rounded until it repeats": np.linspace(400, 406.9, 9).astype(int),
}


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("before", [[], [range(9)], [list("abcdefghi")], [[7, 3, 9, 1, 8, 2, 6, 4, 5]]])
def test_an_axis_among_the_leading_columns_is_never_solved(axis, before):
    text = pd.DataFrame(zip(*before, AXES[axis], *NOISE.T, strict=True)).to_csv(header=False, index=False)
    flag = f"--skip-columns Y={len(before) + 1}"
    assert flag in refused(text)
    same(table(text, flag), NOISE)
    same(table(text, m=8), NOISE)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("above", ["", "a,b,c,d,e,f,g,h,i\n"])
def test_an_axis_among_the_leading_rows_is_never_solved(axis, above):
    text = above + savetxt(np.c_[AXES[axis], NOISE].T, fmt="%s", delimiter=",")
    same(table(text, re.search(r"--skip-lines Y=\d", refused(text))[0]), NOISE.T)


@pytest.mark.parametrize("axis", AXES)
def test_an_axis_at_the_end_is_never_solved(axis):
    assert "column 9" in refused(savetxt(np.c_[NOISE, AXES[axis]]))
    assert "--skip-last Y=1" in refused(savetxt(np.c_[NOISE, AXES[axis]].T))


@pytest.mark.parametrize("names", [[400], [400, 415, 450]])
def test_a_header_of_numbers_above_a_shuffled_index_is_ambiguous(names):
    assert "--skip-lines Y=1" in refused(
        pd.DataFrame(TABLE[:, : len(names)] + 0.5, [7, 2, 9, 4], names).to_csv()
    )


def test_a_word_below_the_name_of_a_single_column_is_its_unit_or_an_error():
    assert "line 2" in refused("y\nspilt\n0.5\n2\n")
    assert table("y\nmV\n0.5\n2\nEnd of export\n").tolist() == [[0.5], [2]]


@pytest.mark.parametrize("cells", ["n.d.", ["spilt", "", "", ""]])
def test_a_signal_of_words_is_no_column_of_labels(cells):
    assert "in column 2 is no number" in refused(NAMED.assign(**{"q, in V": cells}).to_csv(index=False), m=4)


def test_a_column_of_totals_is_no_signal():
    text = NAMED.assign(Total=TABLE.sum(1)).to_csv(index=False)
    assert "column 4" in refused(text, m=4)
    same(table(text, m=3), TABLE)


def test_a_named_axis_is_ambiguous():
    assert "column 2" in refused(",Wavelength,y\n1,500.5,0.3\n2,507.1,0.1\n")


RANDOM = np.random.default_rng(1)
MATRICES = {
    "decays": np.exp(-np.outer(np.linspace(1, 3, 12), np.linspace(1, 2, 10))),
    "scaled decays": np.exp(-np.outer(np.linspace(0, 3, 30), np.linspace(1, 2, 10)))
    * RANDOM.uniform(1, 5, 10),
    "cosines": scipy.fft.idct(np.eye(32), norm="ortho", axis=0),
    "overcomplete cosines": problems.overcomplete_dct(16, 40).double().numpy(),
    "Fourier": np.fft.fft(np.eye(16)),
    "complex": RANDOM.standard_normal((20, 30, 2)) @ [1, 1j],
    "identity": np.eye(9),
    "signs": RANDOM.choice([-1.0, 1.0], (20, 30)),
    "counts": RANDOM.poisson(50, (20, 30)).astype(float),
    "unequal columns": RANDOM.standard_normal((20, 30)) * np.logspace(3, -3, 30),
    "sparse": RANDOM.random((20, 30)) * (RANDOM.random((20, 30)) < 0.1),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_usual_matrices_have_no_axis(name):
    same(table(savetxt(MATRICES[name])), MATRICES[name])


def test_few_random_tables_seem_to_have_an_axis():
    rng, n_refused = np.random.default_rng(0), 0
    for shape in itertools.product(range(2, 14), repeat=2):
        for draw in (rng.random, rng.standard_normal):
            try:
                table(savetxt(draw(shape)))
            except ValueError:
                n_refused += 1
    assert n_refused <= 3


@pytest.mark.parametrize("text", [LABELLED + "#5,1,2,3\n", "9.5,0,0\n7.5,1,1\n5.5,0,1\n3.5,1,0\n"])
def test_an_ambiguous_table_leaves_no_output(text, capsys):
    Path("A.csv").write_text(text)
    np.save("Y.npy", np.ones(4))
    assert "A.csv is ambiguous" in refusal(capsys, "-q", "A.csv Y.npy")
    assert not list(Path().glob("X*"))
