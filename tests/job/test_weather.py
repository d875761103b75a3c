import tomllib

import numpy as np
import pandas as pd
import pytest

import weakl
from weakl.job.starter import write_starter_job
from weakl.job.weather import Weather, recognise

NAMES = {
    "temperature": "T|T11|DryBulb|temp_location3|TEMP|t2m|Température (°C)|temperature_2m (°C)|Lufttemperatur|AirTemp",
    "irradiance": "irradiance_1|GHI|shortwave_radiation (W/m²)|Globalstrahlung|solar_location2 (W/m2)",
    "cloud": "CloudCover|cloud_cover (%)|Nébulosité|tcc",
    "wind": "WindSpeed|wind_speed_10m (km/h)|Vitesse du vent|WS10M",
    "humidity": "Humidity|relative_humidity_2m (%)|RH|Humedad relativa",
}
OTHERS = (
    "Temps99|Tempo|T1_forecast|FWindSpeed|temperature_smooth_950|temp_lag1|temp_d1|Temperature1D|DewPoint (°C)|TSD|Toy"
    "|WindDirection|EMBEDDED_WIND_GENERATION|Wind (MW)|wind_gusts_10m|Solar|Pressure_kpa|soil_temperature|attempts"
    "|apparent_temperature|cloud_cover_low|DNI|temperature_max|WetBulb"
)


def test_weather_is_known_by_its_names():
    expected = Weather(**{kind: tuple(names.split("|")) for kind, names in NAMES.items()})
    assert recognise([*OTHERS.split("|"), *expected.columns]) == expected
    assert recognise(["TMIN", "TMAX"]).temperature == ("TMIN", "TMAX")


@pytest.mark.parametrize(
    "names",
    [
        "temp_Paris temp_Lyon_airport temp_denver_international Temp_Amberley",
        "temp_north temp_central temp_coast",
        "near_surface_air_temperature temperature_2_meter",
    ],
)
def test_a_stations_name_does_not_rule_it_or_the_others_out(names):
    assert recognise(names.split()).temperature == tuple(names.split())


def init(folder, data, *settings, **options):
    data.to_csv(folder / "load.csv", index=False)
    return write_starter_job([str(folder / "load.csv")], folder / "job.toml", {}, settings, overwrite=True, **options)


def test_patchy_and_false_weather_is_left_out_and_the_periods_stay(tmp_path):
    data = weakl.simulated_load(100, "6h").rename(columns={"temperature": "T1"})
    whole = init(tmp_path, data)
    data = data.assign(T2=data["T1"][:200], T3=data["T1"] + 1, T1_forecast=0.0, t=np.arange(400), cloud="few")
    chosen = init(tmp_path, data.assign(Wind=5 * data["load"], humidity=50 + data["T1"][150:]))
    assert chosen["temperature"] == "T1, T3" and not {"cloud", "wind", "humidity"} & set(chosen)
    assert all(chosen[period] == whole[period] for period in ("train", "validation", "test"))
    assert "T2 (too many gaps)" in chosen["left out"] and 'data.forecasts={ T1 = "T1_forecast" }' in chosen["hint"]
    assert init(tmp_path, data, weather=Weather(("T3",)))["temperature"] == "T3"
    assert "temperature" not in init(tmp_path, data, guess_weather=False)


@pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
def test_weather_that_only_vintages_hold_is_taken(tmp_path):
    data = weakl.simulated_load(100, "6h")
    issues = [data.assign(run=data["time"].dt.floor("D") - pd.Timedelta(days=days)) for days in (0, 1)]
    issues[1]["temperature"] += 1
    pd.concat(issues)[["run", "time", "temperature"]].to_csv(tmp_path / "weather.csv", index=False)
    join = f"data.join.path='{tmp_path / 'weather.csv'}'"
    chosen = init(tmp_path, data[["time", "load"]], join, "data.join.issued=run")
    assert chosen["temperature"] == "temperature"
    assert tomllib.loads((tmp_path / "job.toml").read_text())["data"]["join"]["time"] == "time"
    assert init(tmp_path, data[["time", "load"]], join) == chosen
    pd.concat(issues)[["time", "temperature"]].to_csv(tmp_path / "weather.csv")
    with pytest.raises(weakl.InputError, match="`issued`"):
        init(tmp_path, data[["time", "load"]], join)
