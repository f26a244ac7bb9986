import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dmatorch.files import read_array, write_arrays

COMPLEX = [[1 + 2j, -0.5 - 0.25j], [3, 1j]]
REAL = [[0.5, -1.25], [3, 0.002]]
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=80)
SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=4)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def read(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return read_array(path).numpy()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1+2i,-0.5-0.25i\n3,1i\n", COMPLEX),
        ("1 + 2j, -0.5 - 0.25j\r\n3, j", COMPLEX),
        (" (1+2j)  (-0.5+-0.25j)\n (3+0j) (0+1j)\n", COMPLEX),
        ("   1.0 + 2.0i  -0.5 - 0.25i\n   3.0 + 0.0i   0 + 1i\n", COMPLEX),
        ("1+2i;-0,5-0,25i\n3;i\n", COMPLEX),
        ("1+j2\t−.5-0.25*I\r3E0\t1J\r", COMPLEX),
        ("re 1,im 1,re 2,im 2\n1,2,-0.5,-0.25\n3,0,0,1\n", COMPLEX),
        ("re1,re2,im1,im2\n1,-0.5,2,-0.25\n3,0,0,1\n", COMPLEX),
        ("# im,re,im,re\n2,1,-0.25,-0.5\n0,3,1,0\n", COMPLEX),
        ("# real imag\n1 2\n0.5 0\n", [[1 + 2j], [0.5]]),
        ("# real and imaginary parts\n0.5 -1.25\n3 0.002\n", REAL),
        ("state\n0\n1\n2\n3\n", [[0], [1], [2], [3]]),
        ("Table 1\n0.5\n1.5\n", [[0.5], [1.5]]),
        ("Chamber run, 2024, 28 GHz\n\na,b\n0.5,-1.25\n,\n3,2e-3\n\n", REAL),
        ("# by savetxt\n0.5 -1.25\n% a remark\n3 0.002\n", REAL),
        ('"0,5","-1,25"\n"3","0,002"\n', REAL),
        ("0,5 -1,25\n3 0,002\n", REAL),
        (";;;\n;0,5;-1,25;\n;3;0,002;\n", REAL),
        (",0,1\n0,0.5,-1.25\n1,3,0.002\n", REAL),
        ("state,a,b\n1,0.5,-1.25\n2,3,0.002\n", REAL),
        ("first,0.5,-1.25\nsecond,3,0.002\n", REAL),
        (",0\n0,0.5\n1,1.5\n", [[0.5], [1.5]]),
        ("0,5+0,25j\n1,5-2,5j\n", [[0.5 + 0.25j], [1.5 - 2.5j]]),
        ('Title\n""\nphase\n0.5\n1.5\n', [[0.5], [1.5]]),
        ("phase\n0\n1,5\n", [[0], [1.5]]),
        ("sep=;\n0,5\n1,5\n", [[0.5], [1.5]]),
        ("sep=,\n0,5\n1,5\n", [[0, 5], [1, 5]]),
        ("sep= \n1 -2j\n", [[1, -2j]]),
        ("a,b\n0,5\n1,5\n", [[0, 5], [1, 5]]),
        ("!Analyser\nBEGIN CH1\na,b\n0.5,-1.25\n3,0.002\nEND\n", REAL),
        ("0\n1\n2.5\n", [[0], [1], [2.5]]),
        ("0\n1.571\n3.142\n", [[0], [1.571], [3.142]]),
        ("# all data\n0\n70\n160\n", [[0], [70], [160]]),
        ("1,0,0\n0,1,0\n0,0,1\n1,1,1\n", [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]),
    ],
)
def test_spellings(path, text, expected):
    assert read(path, text).tolist() == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(path, encoding):
    for header in ("", "a (°),b (°)\r\n"):
        assert read(path, header + "0.5,-1.25\r\n3,0.002\r\n", encoding).tolist() == REAL


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,5\n1,5\n", "as 2 or as 1 numbers.*sep="),
        ("0,90;\n180,270;\n", "as 1 or as 2 numbers"),
        ("0,0+1e-9i\n", "as 2 or as 1 numbers"),
        ("1 -2j\n3 +4j\n", "as 1 or as 2 numbers"),
        ("1.234;0,5\n2;3\n", "one decimal mark"),
        ("0,1,2\n0.5,0.1,0.2\n", "first row counts 0, 1, 2"),
        ("0,1\n1j,2j\n", "first row counts 0, 1"),
        ("1,0.5\n2,0.1\n3,0.2\n", "first column counts 1, 2, 3"),
        ("1,2,3\n4,5\n", "line 2 has 2 cells, and line 1 has 3"),
        ("1\t\t3\n4\t5\t6\n", "line 1, column 2 is empty"),
        ("a,b,c\n1.5,2,\n3,4,\n", r"column 3 \(c\) is empty"),
        ('phase\n1\n""\n2\n', "line 3, column 1 is empty"),
        ("1.5,(2.5)\n3,4\n", r"line 1, column 2 holds '\(2.5\)'"),
        ("   1.0e+03 *\n 1.5 2.5\n", "line 1"),
        ("oops,2.5\n3,4\n", "line 1, column 1 holds 'oops'"),
        ("0.5x\n1\n", "line 1, column 1 holds '0.5x'"),
        ("about 0.5\n1\n", "line 1"),
        ("0+0i % off state\n0+1i\n0.5+0.5i\n", "line 1"),
        ("about 0\n90\n180\n", "line 1"),
        ("0 deg\n90\n180\n", "line 1"),
        ("off\n1i\n", "line 1, column 1 holds 'off'.*start it with #"),
        ("O.1+0.2i\n0.3+0.4i\n", "line 1, column 1"),
        ("F = 1\n0.3+0.4i\n", "line 1"),
        ("-pi,pi/2\n0.5,1.5\n", "line 1, column 1 holds '-pi'"),
        ("State No,a,b\n1,90,0\n2,0,45\n3,0,0\n4,45,90\n", "first column counts 1, 2, 3"),
        ("0,1,2,3\n0,90,180,270\n", "first row counts 0, 1, 2"),
        ("volts,re,im\n0.5,1,2\n1.5,3,4\n", "of its 3 columns, 1 are headed as real"),
        ("#N/A\n1\n", "line 1, column 1 holds '#N/A'"),
        ("a,b\n", "no rows of numbers"),
        ("0\n30.0\n120.0\n210.0\n", "header that pandas writes"),
        ("0\n90.0\n180.0\n270.0\n", "header that pandas writes"),
        ("0\n30\n120\n210\n", "header that pandas writes"),
        ("0\n0.31\n1.72\n4.4\n", "header that pandas writes"),
        ("11.5,70,31\n54,22.5,97\n8,41,15.5\n24.5,44.5,47.8\n", "last row is the mean"),
        ("11.5,54,8,73.5\n70,22.5,41,133.5\n", "last column is the sum"),
        ("1.5,7\n5,2.5\n9,4\n15.5,13.5\n3,1\n", "second last row is the sum"),
    ],
)
def test_doubtful_tables_are_refused_by_cause(path, text, cause):
    with pytest.raises(ValueError, match=f"table.csv: .*{cause}"):
        read(path, text)


def test_written_whole_numbers_are_not_taken_for_numbering(path):
    for table in (np.arange(12).reshape(3, 4), np.arange(12).reshape(3, 4).T):
        write_arrays(path, {"indices": table})
        np.testing.assert_array_equal(read_array(path).numpy(), table)


@SEEDED
@given(arrays(st.sampled_from([np.complex128, np.complex64, np.float64, np.int32, bool]), SHAPES))
def test_written_tables_read_back(path, table):
    write_arrays(path, {"F": table})
    np.testing.assert_array_equal(read_array(path).numpy(), table)


@SEEDED
@given(
    table=arrays(np.complex128, SHAPES, elements=st.complex_numbers(max_magnitude=1e100)),
    spelling=st.sampled_from(["{}{}{}i", "{} {} {}j", "({}{}{}j)"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    title=st.sampled_from(["", "\ufeff", "Training matrix\n", "\n# remark\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_round_trip_in_any_dialect(path, table, spelling, marks, title, newline):
    def cell(z):
        text = spelling.format(z.real, "-" if z.imag < 0 else "+", abs(z.imag))
        return text.replace(".", marks[1])

    text = title + newline.join(marks[0].join(map(cell, row)) for row in table.tolist())
    try:
        result = read(path, text)
    except ValueError as error:
        # A table with two readings is refused, and the advice given must settle it.
        if "'# all data'" not in str(error) and (marks[1] != "," or table.shape[1] > 1):
            raise
        result = read(path, f"sep={marks[0] if table.shape[1] > 1 else ';'}\n# all data\n{text}")
    np.testing.assert_array_equal(result, table)
