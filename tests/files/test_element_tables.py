import numpy as np
import pytest

from dmatorch.files import read_array, read_weights

pytestmark = pytest.mark.filterwarnings("error")
STATES = np.array([0.12 + 0.31j, 0.44 + 0.72j, -0.35 + 0.81j, -0.27 - 0.09j, 0.05 - 0.2j])
COLUMNS = {
    "v": [0, 2.5, 5, 7.5, 10],
    "n": range(5),
    "f": [28.0] * 5,
    "F": [26, 27, 28, 29, 30],
    "r": STATES.real,
    "i": STATES.imag,
    "m": abs(STATES),
    "b": 20 * np.log10(abs(STATES)),
    "l": -20 * np.log10(abs(STATES)),
    "d": np.angle(STATES, deg=True),
    "a": np.angle(STATES),
    "c": STATES,
    "p": abs(STATES) ** 2,
    "%": 100 * abs(STATES),
    "t": ["weak", "", "best", "", ""],
}


@pytest.fixture
def table(tmp_path):
    def write(header, columns="", delimiter=",", footer=""):
        rows = zip(*(COLUMNS[letter] for letter in columns), strict=True)
        lines = [header, *(delimiter.join(map(str, row)) for row in rows), footer]
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "t.csv"

    return write


@pytest.mark.parametrize(
    ("header", "columns", "delimiter"),
    [
        ("volts,re,im", "vri", ","),
        ("Bias (V);Imag;Real", "nir", ";"),
        ("re,im,bias", "riv", ","),
        ("State No,Vb,ReS21,ImS21", "nvri", ","),
        ("I,Q", "ri", ","),
        ("I,Q,note", "rit", ","),
        ("volts;remark;re;im", "vtri", ";"),
        ("state,gain,phase\n-,dB,deg", "vbd", ","),
        ("V\tQ\tI", "vir", "\t"),
        ("code,In-phase,Quadrature", "nri", ","),
        ("volts,weight", "nc", ","),
        ("volts,mag,deg", "vmd", ","),
        ("amplitude,phase_rad", "ma", ","),
        ("V,|S21|,Phase (°)", "vmd", ","),
        ("bias,Insertion loss (dB),phase (deg)", "vld", ","),
        ("bias,gain,phase\nV,dB,deg", "vbd", ","),
        ("volts,re,im,mag,deg", "vrimd", ","),
        ('"Vb [V]","Freq [GHz]","dB(S(2,1)) []","cang_deg(S(2,1)) [deg]"', "vfbd", ","),
        ('"Vb [V]","re(S(1,1)) []","im(S(1,1)) []"', "vri", ","),
        (
            '#Parameters = {h=1}\n#"Vb"\t"S1,1 [Real Part]"\t"S1,1 [Imaginary Part]"\n#---',
            "vri",
            "\t",
        ),
        ("   Bias / V     S1,1/abs,dB     S1,1/arg,degrees\n" + 40 * "-", "vbd", "     "),
        ("V,|S21|^2,phase_deg", "vpd", ","),
        ("V,power gain,deg", "vpd", ","),
        ("V,power gain (dB),deg", "vbd", ","),
        ("V,mag (%),deg", "v%d", ","),
        ("V,Log Mag,deg", "vbd", ","),
        ("V,magdb,phasedeg", "vbd", ","),
        ("temp (deg C),mag,rad,mag_std", "fmav", ","),
        ("Vb [V],mag(S(2,1)) [],cang_deg(S(2,1)) [deg]", "vmd", ","),
        ("V,mag,phase in rad (-pi to pi)", "vma", ","),
        ("volts,re,im\nTotal,1,2", "vri", ","),
        ("# volts mag deg", "vmd", " "),
    ],
)
def test_a_table_is_read_by_its_header(table, header, columns, delimiter):
    np.testing.assert_allclose(read_weights(table(header, columns, delimiter), ndim=1), STATES)


def test_angles_without_a_unit_take_the_stated_one_or_are_refused(table):
    for columns, values in (("vmd", "degrees"), ("vma", "phases")):
        path = table("volts,mag,phase", columns)
        np.testing.assert_allclose(read_weights(path, ndim=1, values=values), STATES)
        with pytest.raises(ValueError, match="'phase' has no unit"):
            read_weights(path, ndim=1)


def test_a_bias_beside_phases_gives_lorentzian_weights(table):
    weights = read_weights(table("volts,phase", "nd"), ndim=1, values="degrees")
    np.testing.assert_allclose(weights, (1j + STATES / abs(STATES)) / 2)


@pytest.mark.parametrize(
    ("header", "columns", "values", "cause"),
    [
        ("Freq [GHz],re,im", "Fri", None, "rows are for 5 frequencies"),
        ("re(S11),im(S11),re(S21),im(S21)", "riri", None, "could be in 're.S11.' or 're.S21.'"),
        ("volts,S21,deg", "vmd", "degrees", "could be in 'S21' or 'deg'"),
        ("mag,deg", "bd", None, "go below 0; if they are decibels"),
        ("phase (deg)", "a", "phases", "header gives angles in degrees"),
        ("mag,phase (π rad)", "ma", None, "must be in degrees or radians"),
        ("phase/pi", "a", "phases", "must be in degrees or radians"),
        ("", "vri", None, "header such as re,im"),
    ],
)
def test_a_table_with_several_readings_is_refused(table, header, columns, values, cause):
    with pytest.raises(ValueError, match=f"t.csv.*{cause}"):
        read_weights(table(header, columns), ndim=1, values=values)


@pytest.mark.parametrize(
    "footer",
    [
        "Total,1,2",
        "Mean:,1,2\nStd dev,1,2\nMax,1,2",
        "SUM,,3",
        "Min,-0.35,-0.2\nMax,0.44,0.81\nMean,1,2",
    ],
)
def test_named_totals_are_left_out(table, footer):
    path = table("volts,re,im", "vri", footer=footer)
    np.testing.assert_allclose(read_weights(path, ndim=1), STATES)


def test_states_may_be_named_min_and_max_and_a_column_of_totals_is_left_out(table):
    assert read_array(table("min,0.5\nmid,0.7\nmax,0.1")).tolist() == [[0.5], [0.7], [0.1]]
    assert read_array(table("a,b,Total\n0.5,2,2.5\n3,4,7")).tolist() == [[0.5, 2], [3, 4]]


@pytest.mark.parametrize(("name", "total"), [("sum", STATES.sum()), ("mean", STATES.mean())])
def test_an_unnamed_total_is_refused(table, name, total):
    with pytest.raises(ValueError, match=f"last row is the {name}"):
        read_array(table("re,im", "ri", footer=f"{total.real:.5f},{total.imag:.5f}"))


def test_even_steps_are_no_total(table):
    assert read_array(table("0\n90\n180\n270")).flatten().tolist() == [0, 90, 180, 270]


@pytest.mark.parametrize(
    "text",
    ["0,1,2\n0,90,180\n90,0,270", "1;2\n0;90\n90;0", "0\n0\n90\n180\n270", "0\n(1+0j)\n(0.5+1j)"],
)
def test_a_numbered_header_is_not_a_state(table, text):
    with pytest.raises(ValueError, match="the first row"):
        read_array(table(text))


@pytest.mark.parametrize(("name", "start"), [("a.sigmf-meta", b"{"), ("a.sigmf-data", b"\0\1")])
def test_a_sigmf_recording_gets_advice(tmp_path, name, start):
    (tmp_path / name).write_bytes(start)
    with pytest.raises(ValueError, match=r"SigMF recording.*numpy\.savez"):
        read_array(tmp_path / name)


def test_a_column_of_times_is_no_element(table):
    with pytest.raises(ValueError, match="'time' is no part of a matrix"):
        read_array(table("time,e1,e2", "vda"))
