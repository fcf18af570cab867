"""Exports of grid operators, inverters and instruments. A step is a minute of the table."""

import pytest

from scenarios.errors import ScenarioError
from tests.scenarios.profile.support import load, load_steps, minutes

CHICAGO = {"profile_timezone": "America/Chicago"}


def numbered(header, *times):
    return f"{header},1 load (W)\n" + "".join(f"{t},{k}\n" for k, t in enumerate(times))


def evenly(spacing, count):
    return [(spacing * k, k) for k in range(count)]


@pytest.mark.parametrize(
    ("day", "ends", "spacing"),
    [
        ("2023-11-05", "01:00 02:00 02:00 03:00", 60),
        ("2023-11-05", "01:00 01:00 02:00 03:00", 60),
        ("2023-11-05", "00:30 01:00 01:30 02:00 01:30 02:00 02:30", 30),
        ("2023-11-05", "00:30 01:00 01:30 01:00 01:30 02:00 02:30", 30),
        ("2023-03-12", "01:00 02:00 04:00 05:00", 60),
        ("2023-03-12", "01:00 03:00 04:00 05:00", 60),
    ],
)
def test_an_end_at_the_clock_change_is_by_the_old_time_or_the_new(tmp_path, day, ends, spacing):
    text = numbered("Date,Hour ending", *(f"{day},{end}" for end in ends.split()))
    assert minutes(tmp_path, text, **CHICAGO) == evenly(spacing, len(ends.split()))


def test_no_interval_vanishes(tmp_path):
    ends = [f"2023-11-05,{end}" for end in ("01:00", "02:00", "02:00", "03:00")]
    with pytest.raises(ScenarioError, match=r"row 4: .* comes twice.*profile_timezone"):
        minutes(tmp_path, numbered("Date,Hour ending", *ends))


def counter(*readings, title="Time"):
    times = [f"2025-07-{1 + k // 4:02} {6 * (k % 4):02}:00" for k in range(len(readings))]
    rows = "".join(f"{time},{kwh}\n" for time, kwh in zip(times, readings, strict=True))
    return f"{title},1 load (kWh)\n{rows}"


def test_a_daily_counter_is_refused_until_it_is_declared(tmp_path):
    text = counter(0, 0.6, 3, 3.6, 0, 1.2, 1.8, 3)
    with pytest.raises(ScenarioError, match=r'reset at midnight.*profile_energy = "total"'):
        minutes(tmp_path, text)
    watts = [100, 400, 100, 0, 200, 100, 200]
    expected = [(360 * k, power) for k, power in enumerate(watts)]
    assert minutes(tmp_path, text, profile_energy="total") == expected
    assert minutes(tmp_path, text, profile_energy="interval")[2] == (720, 500)


def test_a_total_beside_an_end_is_read_at_that_end(tmp_path):
    text = counter(900, 900.6, 903, title="End")
    assert minutes(tmp_path, text, profile_energy="total")[1:] == [(360, 100), (720, 400)]


def test_a_total_that_slips_back_is_no_reset(tmp_path):
    with pytest.raises(ScenarioError, match=r"row 3: .*which is no reset"):
        minutes(tmp_path, counter(900, 901, 900.9), profile_energy="total")


def test_a_solar_day_of_intervals_is_no_counter(tmp_path):
    minutes(tmp_path, counter(0, 1, 3, 0.5, 0, 2, 4, 1), warnings := [])
    assert warnings == []


@pytest.mark.parametrize("blank", ["", "N/A", "-"])
def test_an_empty_row_in_the_skipped_hour_is_dropped(tmp_path, blank):
    cells = [(1, 0), (2, blank), (3, 1), (4, 2)]
    rows = [f"31.03.2024 0{h}:00 - 31.03.2024 0{h + 1}:00,{value}\n" for h, value in cells]
    text = "Time,1 load (W)\n" + "".join(rows)
    assert minutes(tmp_path, text, profile_timezone="Europe/Paris") == evenly(60, 3)


def test_a_comment_may_hold_any_quotes(tmp_path):
    text = '# {"a": "b","c": {"d": "e"}}\n# a 2" pipe, "open\n' + numbered("Time", "08:00", "09:00")
    assert minutes(tmp_path, text) == evenly(60, 2)


def test_the_newest_row_may_come_first(tmp_path):
    text = "Date,Yield (Wh),Time in bulk (min)\n"
    text += "2025-02-01,720,5\n2025-01-31,240,9\n2025-01-30,48,0\n"
    take = {"Yield": "1 load_power", "*": "skip"}
    assert minutes(tmp_path, text, take=take) == [(0, 2), (1440, 10), (2880, 30)]


def test_so_it_may_over_the_clock_change(tmp_path):
    rows = [f"2024-10-27 0{hour}:00,{k}\n" for k, hour in enumerate((1, 2, 2, 3, 4))]
    text = "Time,1 load (W)\n" + "".join(reversed(rows))
    assert minutes(tmp_path, text, profile_timezone="Europe/Berlin") == evenly(60, 5)


def test_one_zone_after_the_times_is_the_tables_clock(tmp_path):
    times = [f"9 OCT 2024 0{h}:00 - 9 OCT 2024 0{h + 1}:00 (WET/WEST)" for h in range(3)]
    assert minutes(tmp_path, numbered("Time", *times)) == evenly(60, 3)
    times = [f"2024-07-01 0{h}:00 (UTC)" for h in range(3)]
    local = {"profile_from": "03:00", "profile_timezone": "Europe/Berlin"}
    assert minutes(tmp_path, numbered("Time", *times), **local) == [(0, 1), (60, 2)]


def test_two_zones_after_the_times_need_the_tables_zone(tmp_path):
    text = numbered("Time", "2023-11-05 00:00 CDT", "2023-11-05 01:00 CDT", "2023-11-05 01:00 CST")
    with pytest.raises(ScenarioError, match="in CDT and CST: give the table's time zone"):
        minutes(tmp_path, text)
    assert minutes(tmp_path, text, **CHICAGO) == evenly(60, 3)


@pytest.mark.parametrize(
    ("text", "take"),
    [
        ("x,1,2\nsecond,Volt,Volt\n0,7,0.1\n1e-3,7,0.5\n", {"x": "time", "*": "skip"}),
        ("0,0.1,7\n0.001,0.5,7\n", {"1": "time"}),
        ("Length;0,1;2;0\nSource;0,5;CH1;0,001\n", {"4": "time"}),
        ("Recorded on Monday\nt,I\n0,0.1\n1,0.5\n", {"1": "time (ms)"}),
    ],
    ids=["numbered channels", "no header", "settings beside", "a header ignored"],
)
def test_a_column_is_found_by_a_numeric_title_or_by_its_position(tmp_path, text, take):
    grid = load(tmp_path, text, columns={"profile": take | {"2": "1 load_power (W) * 10"}})
    assert load_steps(grid) == [(0, 1), (10, 5)]


def test_a_window_on_an_unclear_date_names_that_cause(tmp_path):
    text = numbered("Time", "04/05/2025 06:00", "04/05/2025 08:00")
    with pytest.raises(ScenarioError, match="'04/05/2025' may have the day or the month first"):
        minutes(tmp_path, text, profile_from="2025-05-04 07:00")


def test_a_spreadsheets_serial_date_does_not_pass_for_seconds_in_silence(tmp_path):
    minutes(tmp_path, numbered("Time", "45464.25", "45464.5"), warnings := [])
    assert "'45464.25' is read as seconds" in warnings[0]
