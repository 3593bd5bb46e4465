import pandas as pd
import pytest
import xarray as xr

RICKER = ["sweep", "ricker", "--starts", 3, "--years", 300]


def test_a_grid_is_stored_drawn_and_summed_up(cli, tmp_path):
    store, picture = tmp_path / "map.zarr", tmp_path / "map.png"
    arguments = [*RICKER, "--vary", "r=1.5:2.3:2", "--vary", "K=1,2,3", "--out", store]
    outcome = cli(*arguments, "--plot", picture)
    assert "Runs by period: 1: 9, 2: 9" in outcome.out
    assert "6/6 points" in outcome.err
    assert xr.open_zarr(store)["period"].dims == ("r", "K", "start")
    assert picture.stat().st_size > 0
    assert "its seed is 0, not 1" in cli(*arguments, "--seed", 1).err
    assert cli(*arguments, "--seed", 1, "--overwrite").code == 0


def test_rows_give_the_share_of_each_period(cli):
    rows = cli(*RICKER, "--vary", "r=1.5,2.3", "--json").json["rows"]
    assert [(row["r"], row["period_1"], row["period_2"]) for row in rows] == [
        (1.5, 1, 0),
        (2.3, 0, 1),
    ]


def test_a_model_with_noise_gets_statistics_on_a_sample(cli, tmp_path):
    out = tmp_path / "table.csv"
    arguments = ["--set", "sigma=0.1", "--vary", "K=5:50", "--samples", 8, "--replicates", 2]
    assert cli("sweep", "ricker", *arguments, "--out", out, "--plot", tmp_path / "k.png").code == 0
    table = pd.read_csv(out)
    assert table["replicate"].tolist() == [0, 1] * 8
    assert (table["mean"] / table["K"]).tolist() == pytest.approx([1] * 16, abs=0.05)


def test_a_users_measure_runs_on_a_scheduler(cli, tmp_path):
    from distributed import LocalCluster

    (tmp_path / "mine.py").write_text("def double(model, key):\n    return {'x': 2 * model.r}\n")
    arguments = ["sweep", "ricker", "--vary", "r=1,2", "--measure", f"{tmp_path}/mine.py:double"]
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        result = cli(*arguments, "--scheduler", cluster.scheduler_address, "--json").json
    assert result["rows"] == [{"r": 1, "x": 2}, {"r": 2, "x": 4}]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "r=1:2"], "LOW:HIGH:COUNT"),
        (["--vary", "r=2:1:5"], "must be below"),
        (["--vary", "q=1:2:3"], 'Unknown parameter "q"'),
        (["--vary", "K=-1:1:3"], "K must be above 0"),
        (["--vary", "r=1,2", "--set", "r=1"], "both --set and --vary"),
        (["--out", "table.tsv"], "end its name in .zarr or .csv"),
        (["--plot", "map.png"], "one or two varied parameters"),
        (["--measure", "statistics"], "--starts is not an option of the measure statistics"),
    ],
)
def test_bad_input_ends_in_one_message(cli, arguments, message):
    outcome = cli(*RICKER, *arguments)
    assert outcome.code == 2
    assert message in outcome.err
