import pytest

from dmatorch.cli import main
from dmatorch.evaluation import Results
from dmatorch.workflows._comparisons._paper import DATA_AIDED, DATA_ORACLE, PILOT_AIDED, PROPOSED


def test_the_three_figures_come_with_numbers_that_show_the_papers_gap(tmp_path, capsys):
    assert main(f"paper --runs 400 --snr 0 20 --quiet --out {tmp_path}".split()) == 0
    for name in ("nmse", "ser", "effort"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    nmse, ser, effort = (Results.from_csv(tmp_path / f"{x}.csv") for x in ("nmse", "ser", "effort"))
    assert {row["snr_convention"] for row in nmse.rows} == {"received"}
    proposed, data, pilot = (
        nmse.column("nmse_db", x)[1] for x in (PROPOSED, DATA_AIDED, PILOT_AIDED)
    )
    assert proposed - data == pytest.approx(5.5, abs=0.3)
    assert 0 < data - pilot < 0.6
    assert pilot == pytest.approx(-33.01, abs=0.1)  # N / (P·T·SNR)
    H, m = (nmse.column(f"nmse_{x}_first_row_db_median", PROPOSED)[1] for x in "hm")
    assert pytest.approx(m, abs=1) == H
    assert ser.column("ser", PROPOSED)[0] > ser.column("ser", DATA_AIDED)[0] > 0
    assert ser.column("ser", DATA_ORACLE)[0] <= 1.05 * ser.column("ser", DATA_AIDED)[0]
    assert effort.column("iterations", PROPOSED)[0] > 2 * effort.column("iterations", PROPOSED)[1]
    assert "U has rank 0" in capsys.readouterr().out
