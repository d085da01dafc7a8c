"""Dense matrices as CSV and plain text."""

import numpy as np
import pytest

from h2flow import InputError, read_system
from h2flow.io._formats import read_matrices

WIDE = [[1.5, 0, -2], [1234.5, 1e-3, 4]]
COMPLEX = [[1 + 2j, -0.5j], [3, 1e-3 - 4j]]
READ = {
    "writematrix": ("1.5,0,-2\n1234.5,0.001,4\n", WIDE),
    "save -ascii": ("   1.5e+00   0.0e+00  -2.0e+00\n   1.2345e+03   1.0e-03   4.0e+00\n", WIDE),
    "save -tabs": ("  1.5\t  0\t -2\t\n  1234.5\t  1e-3\t  4\t\n", WIDE),
    "fortran": (" 1.5D0 0. -2.D+00\n 1234.5 1.D-03 4\n", WIDE),
    "german": ("\ufeff1,5;0;-2\r\n1.234,5;1,00E-03;4\r\n;;\r\n", WIDE),
    "french": ("1,5\t0\t\N{MINUS SIGN}2\n1\u00a0234,5\t0,001\t4\n".encode("utf-16"), WIDE),
    "spaces and commas": ("1,5 0 -2\n1234,5 0,001 4", WIDE),
    "quoted": ('"1.5", "0", "-2"\n"1,234.5", "0.001", "4"\n', WIDE),
    "stated": ("sep=|\n1.5|0|-2\n1234.5|0.001|4\n", WIDE),
    "headings": ("Größe bei Re 90,,\n,,\nu,v,p\n1.5,0,-2\n1234.5,.001,4".encode("cp1252"), WIDE),
    "title": ("Matrix of run 7\n1.5 0 -2\n1234.5 .001 4", WIDE),
    "labels": (",x1,x2,x3,note\nlift,1.5,0,-2,ok\ndrag,1234.5,0.001,4,\n", WIDE),
    "away from the corner": (",,,\n,1.5,0,-2\n,1234.5,0.001,4\n", WIDE),
    "pandas": (",0,1,2\n0,1.5,0.0,-2.0\n1,1234.5,0.001,4.0\n", WIDE),
    "write.csv": ('"","V1","V2","V3"\n"1",1.5,0,-2\n"2",1234.5,0.001,4\n', WIDE),
    "write.table": ('"V1" "V2" "V3"\n"1" 1.5 0 -2\n"2" 1234.5 0.001 4\n', WIDE),
    "complex matlab": ("1+2i,0-0.5i\n3+0i,0.001-4i\n", COMPLEX),
    "complex displayed": ("  1 + 2i   0 - 0.5i\n  3 + 0i   0.001 - 4i\n", COMPLEX),
    "complex numpy": (" (1+2j)  (0+-0.5j)\n (3+0j)  (1e-03+-4j)\n", COMPLEX),
    "complex german": ("1+2i;-0,5i\n3;0,001-4i\n", COMPLEX),
    "complex pairs": ("(1,2) (0,-0.5)\n(3,0) (0.001,-4)\n", COMPLEX),
    "companion": ("0,1\n-2.5,-0.5\n", [[0, 1], [-2.5, -0.5]]),
    "counting column": ("u,v\n1,0.5\n2,0.5\n", [[1, 0.5], [2, 0.5]]),
    "column": ("gain\n1.250\n-2\n", [[1.25], [-2]]),
    "column with commas": ("gain\n1,5\n0\n-2,25\n", [[1.5], [0], [-2.25]]),
    "column with a zero after the comma": ("1,05\n2,50\n3,25\n", [[1.05], [2.5], [3.25]]),
    "column as stated": ("sep=;\n1,5\n2,5\n3,5\n", [[1.5], [2.5], [3.5]]),
    "two columns as stated": ("sep=,\n1,5\n2,5\n3,5\n", [[1, 5], [2, 5], [3, 5]]),
    "two named columns": ("u,v\n1,5\n2,5\n3,5\n", [[1, 5], [2, 5], [3, 5]]),
    "code fence": ("```csv\n1.5,0,-2\n1234.5,0.001,4\n```\n", WIDE),
    "stray quote": ('"Run 7\n1.5,0,-2\n1234.5,0.001,4\n', WIDE),
    "three decimals": ("1,250;2\n", [[1.25, 2]]),
}


def read(tmp_path, content):
    (tmp_path / "M.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_matrices(tmp_path / "M.csv").matrices[""]


@pytest.mark.parametrize("form", READ)
def test_a_table_with_one_meaning_is_read_in_silence(tmp_path, caplog, form):
    content, expected = READ[form]
    np.testing.assert_array_equal(read(tmp_path, content), expected)
    assert read(tmp_path, content).shape == np.shape(expected)
    assert not caplog.text


def test_lines_of_two_meanings_are_read_where_only_one_fits_the_system(tmp_path):
    for name, text in {"A": "0,1\n2,3\n", "B": "0\n1\n", "C": "1,0\n"}.items():
        (tmp_path / name).write_text(text)
    files = {name: tmp_path / name for name in "ABC"}
    system = read_system(**files)
    assert (system.A.toarray().tolist(), system.C.tolist()) == ([[0, 1], [2, 3]], [[1, 0]])
    files["B"].write_text("2,0\n1,5\n")
    with pytest.raises(InputError, match="two meanings"):
        read_system(**files)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_short_text_is_never_taken_for_another_encoding(tmp_path, encoding):
    assert read(tmp_path, "\N{MINUS SIGN}2\n".encode("utf-8")).tolist() == [[-2]]
    assert read(tmp_path, "1;\N{MINUS SIGN}2\n".encode(encoding)).tolist() == [[1, -2]]


def test_the_decimal_mark_is_judged_by_the_whole_file(tmp_path):
    rows = "1,250\t2\n" * 1000
    assert read(tmp_path, rows + "0,5\t2\n")[0].tolist() == [1.25, 2]
    with pytest.raises(InputError, match=r"'1,250' in line 1,"):
        read(tmp_path, rows + "0.5\t2\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,5\n3,5\n", "two meanings.*sep=;"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "row of totals in line 3"),
        ("2,0\n0,0\n", "two meanings"),
        ("1,234\n56\n", "'1,234' in line 1.*thousands"),
        ("7;8\n1.234;5\n", "'1.234' in line 2.*thousands"),
        ("1.234;0,5\n", "'1.234' in line 1.*thousands"),
        ("1,234\t2\n", "'1,234' in line 1.*thousands"),
        ("0,1,2\n1.5,0.0,2.5\n", "pandas"),
        ("1,2,3\n4,,6\n", "empty cell.*line 2"),
        ("1,2,3\n4,5\n", "fewer cells.*line 2"),
        ("1 2\n3 4 5\n", "fewer cells.*line 1"),
        ("u,v,p\n1,2,\n3.5,4,\n", "names 3 columns"),
        ("#DIV/0!\n1\n2\n", "'#DIV/0!' in line 1"),
        ("1.5x\n2\n", "'1.5x' in line 1"),
        ("x,1,2\n3,4,5\n", "'x' in line 1"),
        ("x,1,2\n3,4,5,6\n7,8,9\n", "'x' in line 1"),
        ("about 1.5 0 2\n1 2 3\n", "'about' in line 1"),
        ("-;-\n1;2\n", "'-' in line 1"),
        (",u,v\n10,1.5,2\n20,3,4\n", "no name above its first column"),
        ("Two sensors\n1 0 2\n2 5 6\n", "no name above its first column"),
        (",0,1\na,b,c\n", "no row of numbers"),
        ("1;-\n2;-\n", "'-' in line 1"),
        ("1;(2.5)\n", "minus sign"),
        ("1;10²\n", "'10²'"),
        ("1;1_0\n", "'1_0'"),
        ("1,2,3\nsum,2,3\n", "'sum' in line 2"),
        ("1,2,3\n4,5,6\nThe end\n", "'The end' in line 3"),
        ("[1 2; 3 4]\n", "where a number should stand"),
    ],
)
def test_no_cell_is_guessed(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_system_from_tables(tmp_path):
    for name, text in {"A": "-1;0,5\n0;-2\n", "B": "0,25\n1\n", "C": "1.0,3\n"}.items():
        (tmp_path / name).write_text(text)
    system = read_system(**{name: tmp_path / name for name in "ABC"})
    assert system.A.toarray().tolist() == [[-1, 0.5], [0, -2]]
    assert (system.B.tolist(), system.C.tolist()) == ([[0.25], [1]], [[1, 3]])
