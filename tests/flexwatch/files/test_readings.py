"""Every form of a readings file gives the clean file's result, or says which flag it needs."""

import codecs
import csv
import gzip
import json
import re
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from pytest import approx

from flexwatch import FileOptions, UnusableError
from flexwatch.files.readings import read_readings
from operators.core.grid import Grid
from tests.support.pools import real

ZONE = ZoneInfo("Europe/Zurich")
STEP = timedelta(minutes=15)
IDS = ("007", "123456789012345678")


def sample(begin=datetime(2025, 1, 13, 20, tzinfo=UTC), count=24):
    return [
        (name, begin + n * STEP, round(0.1 + (n * 7 + k * 3) % 11 * 0.125, 3))
        for n in range(count)
        for k, name in enumerate(IDS)
    ]


SAMPLE = sample()


def table(
    header="household,start,kwh", row="{h},{t:%Y-%m-%dT%H:%M:%SZ},{v}", rows=SAMPLE, end="\n"
):
    def line(h, t, v):
        local, closing = t.astimezone(ZONE), (t + STEP).astimezone(ZONE)
        derived = {
            "comma": str(v).replace(".", ","),
            "wh": round(v * 1000),
            "kw": v * 4,
            "mwh": f"{v / 1000:.6f}",
        }
        return row.format(h=h, t=t, v=v, l=local, e=closing, epoch=int(t.timestamp()), **derived)

    return end.join([header, *(line(*one) for one in rows), ""])


@pytest.fixture
def read(tmp_path):
    def load(content, name="meters.csv", grid=None, **options):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        found = read_readings(tmp_path / name, FileOptions(**options), grid)
        load.result, rows = found, found.rows
        cells = zip(rows.code, rows.seconds, rows.value, strict=True)
        return sorted(
            (rows.households[c], datetime.fromtimestamp(s, UTC), round(v, 6)) for c, s, v in cells
        )

    return load


LOCAL = {"timezone": ZONE.key}
T = "{t:%Y-%m-%dT%H:%M:%SZ}"
FORMS = {
    "clean": (table(), {}),
    "gzip": (gzip.compress(table().encode()), {}),
    "tabs": (table().replace(",", "\t"), {}),
    "bom and crlf": (codecs.BOM_UTF8 + table(end="\r\n").encode(), {}),
    "old mac": (table(end="\r"), {}),
    "utf-16": (table().encode("utf-16"), {}),
    "utf-16 without a mark": (table().encode("utf-16-le"), {}),
    "code page": (table("Zähler,start,kwh").encode("cp1252"), {}),
    "semicolons": (table("household;start;kwh", "{h};" + T + ";{comma}"), {}),
    "quoted commas": (table(row='"{h}", "' + T + '", "{comma}"'), {}),
    "title": (
        "Meter export\nAccount;4711\n\n"
        + table("Meter ID;Timestamp;Energy (kWh)", "{h};" + T + ";{v}"),
        {},
    ),
    "blank rows": (table(end="\n\n") + ",,\n", {}),
    "trailing separators": (table(row="{h}," + T + ",{v},"), {}),
    "joined files": (table(rows=SAMPLE[:10]) + table(rows=SAMPLE[10:]), {}),
    "row of units": (table("household,start,value\n,,Wh", "{h}," + T + ",{wh}"), {}),
    "text marks": (table(row='="{h}",' + T + ",{v}"), {}),
    "mapped": (
        table("who,when,how much"),
        {"columns": {"household": "who", "start": "when", "kwh": "how much"}},
    ),
    "offsets": (table(row="{h},{l:%Y-%m-%d %H:%M%z},{v}"), {}),
    "utc in the header": (table("household,Time (UTC),kwh", "{h},{t:%Y-%m-%d %H:%M},{v}"), LOCAL),
    "day first": (table(row="{h},{l:%d/%m/%Y %H:%M},{v}"), LOCAL),
    "month first": (table(row="{h},{l:%m/%d/%y %I:%M %p},{v}"), LOCAL),
    "month names": (table(row="{h},{l:%d-%b-%Y %H:%M %Z},{v}"), {}),
    "date and time": (table("household,Date,Time,kwh", "{h},{l:%d.%m.%Y},{l:%H:%M},{v}"), LOCAL),
    "epoch": (table(row="{h},{epoch},{v}"), {}),
    "epoch ms": (table(row="{h},{epoch}000,{v}"), {}),
    "ends": (table(row="{h},{e:%Y-%m-%d %H:%M},{v}"), LOCAL | {"stamps": "end"}),
    "end column": (table("household,Interval End,kwh", "{h},{e:%Y-%m-%d %H:%M},{v}"), LOCAL),
    "24:00": (
        table("household,time,kwh", "{h},{e:%Y-%m-%d %H:%M},{v}").replace("14 00:00", "13 24:00"),
        LOCAL,
    ),
    "wh": (table("household,start,energy_Wh", "{h}," + T + ",{wh}"), {}),
    "mwh": (table("household,start,MWh", "{h}," + T + ",{mwh}"), {}),
    "kw": (table("household,start,Power [kW]", "{h}," + T + ",{kw}"), {}),
    "unit column": (table("household,start,value,unit", "{h}," + T + ",{wh},Wh"), {}),
    "unit flag": (table("household,start,value", "{h}," + T + ",{wh}"), {"unit": "Wh"}),
    "channel columns": (
        table("household,start,Import kWh,Export kWh", "{h}," + T + ",1{v},10"),
        {},
    ),
    "channel rows": (
        table(
            "household,start,direction,kwh", "{h}," + T + ",import,1{v}\n{h}," + T + ",export,10"
        ),
        {},
    ),
    "json lines": (table("", '{{"household":"{h}","start":"' + T + '","kwh":{v}}}'), {}),
    "json": (
        json.dumps([{"household": h, "start": t.isoformat(), "kwh": v} for h, t, v in SAMPLE]),
        {},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text_give_the_clean_result(read, form):
    assert read(FORMS[form][0], **FORMS[form][1]) == sorted(SAMPLE)
    assert (read.result.grid, read.result.rejections) == (Grid(15), [])


def test_parquet_workbooks_wide_tables_folders_and_archives(read, tmp_path):
    long = pd.DataFrame(SAMPLE, columns=["household", "start", "kwh"])
    long.to_parquet(tmp_path / "a.parquet")
    local = long.assign(start=long["start"].dt.tz_convert(ZONE).dt.tz_localize(None))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Exported by the hub": []}).to_excel(book, sheet_name="About", index=False)
        local.to_excel(book, sheet_name="Data", startrow=2, index=False)
    long.pivot(index="start", columns="household", values="kwh").to_csv(tmp_path / "wide.csv")
    (tmp_path / "folder").mkdir()
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, own in long.groupby("household"):
            own[["start", "kwh"]].to_csv(tmp_path / "folder" / f"{name}.csv", index=False)
            archive.write(tmp_path / "folder" / f"{name}.csv", f"{name}.csv")
    for name in ("a.parquet", "a.xlsx", "wide.csv", "folder", "a.zip"):
        assert read(None, name, **LOCAL) == sorted(SAMPLE), name


def test_a_row_a_day_with_a_column_for_each_half_hour(read):
    ends = [f"{(n // 2) % 24}:{30 * (n % 2):02}" for n in range(1, 49)]
    found = read(
        f"Customer,date,{','.join(ends)}\n1,13/01/2025,{','.join(['0.5', '0.25'] * 24)}\n",
        timezone="UTC",
    )
    assert found[0] == ("1", datetime(2025, 1, 13, tzinfo=UTC), 0.5)
    assert (len(found), found[-1][1].hour, found[-1][1].minute) == (48, 23, 30)


@pytest.mark.parametrize(
    "night", [datetime(2025, 3, 29, 22, tzinfo=UTC), datetime(2025, 10, 25, 22, tzinfo=UTC)]
)
@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("order", [1, -1])
def test_local_times_pass_through_both_clock_changes(read, night, stamps, order):
    row = "{h},{l:%Y-%m-%d %H:%M},{v}" if stamps == "start" else "{h},{e:%Y-%m-%d %H:%M},{v}"
    assert read(table(row=row, rows=sample(night)[::order]), stamps=stamps, **LOCAL) == sorted(
        sample(night)
    )


def test_a_repeated_hour_that_comes_only_once_is_not_guessed(read):
    rows = [one for one in sample(datetime(2025, 10, 25, 22, tzinfo=UTC)) if one[1].hour != 1]
    assert len(read(table(row="{h},{l:%Y-%m-%d %H:%M},{v}", rows=rows), **LOCAL)) == len(rows) - 8
    assert "clock change" in read.result.rejections[0].reason


def test_finer_intervals_are_summed_only_where_complete(read):
    found = read(table(rows=SAMPLE[:-1]), grid=Grid(60))
    first_hour = sum(v for h, _, v in SAMPLE[:8] if h == IDS[0])
    assert (len(found), found[0][2]) == (11, approx(first_hour))
    assert len(read.result.rejections) == 3


@pytest.mark.parametrize(
    ("counts", "steps"),
    [
        ([500, 501, 503, 504, 506], [1, 2, 1, 2]),
        ([500, 501, 0, 504, 506, 507], [1, 2, 1]),
        ([500, 501, 0, 0, 506, 507], [1, 1]),
        ([500, 501, 90_000, 504, 506, 507], [1, 2, 1]),
        ([99_996, 99_997, 99_999, 1, 2], [1, 2, 2, 1]),
        ([500, 501, 502, 504, 7, 8], [1, 1, 2, 1]),
        ([500, 501, 502, 7000, 7002, 7003], [1, 1, 2, 1]),
    ],
    ids=["plain", "zero", "zeros", "leap", "roll-over", "new meter", "used meter"],
)
def test_registers_never_give_a_huge_or_negative_reading(read, counts, steps):
    rows = [("h", SAMPLE[0][1] + n * STEP, count) for n, count in enumerate(counts)]
    found = read(table(rows=rows))
    assert [kwh for *_, kwh in found] == steps
    assert found[0][1] == SAMPLE[0][1]


def test_bad_rows_are_rejected_with_their_line_and_text(read):
    bad = [
        "007,soon,1",
        "007,2025-01-14T09:00:00Z,",
        "007,2025-01-14T09:00:00Z,1,5",
        ",2025-01-14T09:00:00Z,1",
    ]
    bad += ["007,2025-01-14T09:00:00Z,inf", '007,"2025-01-14,1', "Total,,12.5"]
    header, *lines = table().splitlines()
    assert read("\n".join([header, *bad, *lines])) == sorted(SAMPLE)
    rejected = {one.source.line: one.original for one in read.result.rejections}
    assert rejected == dict(enumerate(bad, 2))


FEBRUARY = sample(datetime(2025, 2, 3, 8, tzinfo=UTC))
CLIMB = [("h", SAMPLE[0][1] + n * STEP, n / 4) for n in range(40)]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (table(row="{h},{l:%Y-%m-%d %H:%M},{v}"), {}, "line 2: .* --timezone"),
        (table(row="{h},{l:%d/%m/%Y %H:%M},{v}", rows=FEBRUARY), LOCAL, "line 2: .* --dates"),
        (table("household;start;Wh", "{h};" + T + ";1.{wh:03}", SAMPLE[:2]), {}, "--decimal"),
        (table("household,start,value", "{h}," + T + ",{wh}"), {}, "--unit"),
        (table("household,start,power"), {}, "--unit"),
        (table("household,start,a kWh,b kWh", "{h}," + T + ",1,2"), {}, "--column kwh="),
        (table("household,when,kwh"), {}, "--column start="),
        (table("Kunde,start,kwh"), {}, "--column household="),
        (table().replace("007", "Иванов").encode("cp1251"), {}, "line 2: .* --encoding"),
        (table(rows=CLIMB), {}, "--cumulative"),
        (table(row="1.23457E+17," + T + ",{v}"), {}, "lost digits"),
        (
            table(rows=[("h", SAMPLE[0][1] + timedelta(n), n % 3) for n in range(20)]),
            {},
            "1440 minutes",
        ),
        (table(row="{h}," + T + ",none of it"), {}, "line 2: .* no row can be used"),
        ("", {}, "empty"),
        ("household,start,kwh\n", {}, "no readings"),
        (bytes(range(256)), {}, "meters.csv"),
        (gzip.compress(table().encode(), mtime=0)[:60], {}, "cannot be read"),
        (b"PAR1 broken", {}, "Parquet"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><feed>&a;</feed>', {}, "Green Button"),
        (
            "100,NEM12,200405011135,A,B\n200,VABD000163,E1,1,E1,N1,M,kWh,30,\n300,20040201,1,A\n900\n",
            {},
            "NEM12",
        ),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_ambiguous_or_unusable_names_its_cause(read, content, options, cause):
    with pytest.raises(UnusableError, match=cause):
        read(content, **options)


def test_accents_make_one_id_however_they_are_stored(read):
    names = ["Zoé Müller".encode(), "Zoe\u0301 Mu\u0308ller".encode(), b"Zo\xe9 M\xc3\xbcller"]
    rows = [name + f",2025-01-13T0{hour}:00Z,1\n".encode() for hour, name in enumerate(names)]
    assert [name for name, *_ in read(b"household,start,kwh\n" + b"".join(rows))] == [
        "Zoé Müller"
    ] * 3


@pytest.mark.parametrize(
    "written", ["(1.5)", "1.5-", "\u22121.5", "\uff0d\uff11\uff0e\uff15", "-1.5 kWh"]
)
def test_ways_to_write_a_negative_number(read, written):
    assert read(f"household,start,kwh\nh,2025-01-13T00:00Z,{written}\n")[0][2] == -1.5


def test_what_was_inferred_is_said(read):
    notes = []
    read(table("Meter;Time;Wh", "{h};{l:%d.%m.%Y %H:%M};{wh},0"), note=notes.append, **LOCAL)
    for inferred in (
        "semicolons",
        "day first",
        "Europe/Zurich",
        "decimal commas",
        "'Meter' as household",
    ):
        assert inferred in " ".join(notes)


def total(path, **options):
    return read_readings(path, FileOptions(**options)).rows.value.sum()


def test_real_nem12_files_match_an_independent_sum():
    paths = sorted(real("exports/nem12").glob("*.csv"))
    for path in paths:
        expected = 0.0
        for row in csv.reader(path.read_text().splitlines()):
            if row[0] == "200":
                factor = {"E": 1, "B": -1}.get(row[4][0], 0) / (1000 if row[7] == "Wh" else 1)
                count = 1440 // int(row[8])
            elif row[0] == "300":
                expected += factor * sum(map(float, row[2 : 2 + count]))
        assert total(path) == approx(expected), path.name
    assert len(paths) == 6
    flagged = read_readings(real("exports/nem12/Example_NEM12_multiple_quality.csv"), FileOptions())
    assert flagged.rows.measured.tolist() == [False] * 20 + [True] * 4 + [False] * 24


@pytest.mark.parametrize(
    "name", ["TestGBDataHourlyNineDaysBinnedDaily.xml", "electric_containerized.xml"]
)
def test_real_green_button_files_match_an_independent_sum(name):
    path = real("exports/greenbutton") / name
    values = re.findall(r"<IntervalReading>.*?<value>(\d+)", path.read_text(), re.DOTALL)
    assert total(path) == approx(sum(map(int, values)) / 1000)


def test_the_real_fluvius_export_matches_an_independent_sum():
    path = real("exports/fluvius/kwartiertotalen.csv")
    rows = pd.read_csv(path, sep=";", decimal=",")
    expected = (
        rows["Volume"] * rows["Register"].str.startswith("Afname").map({True: 1, False: -1})
    ).sum()
    found = read_readings(path, FileOptions(timezone="Europe/Brussels")).rows
    assert found.value.sum() == approx(expected)
    assert found.households[found.code[0]] == "123456879123456789"
    assert (~found.measured).sum() == (rows["Validatiestatus"] == "Geschat").sum()


def test_the_real_registers_match_their_first_and_last_rows():
    path = real("exports/registers/homewizard_2022-09_15min_elec.csv")
    rows = pd.read_csv(path, index_col=0)
    assert total(path, timezone="Europe/Amsterdam") == approx(
        (rows.iloc[-1] - rows.iloc[0]) @ [1, 1, -1, -1]
    )
