"""Records as loggers, simulations and OpenFOAM write them."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from attrs import evolve

import h2flow
from h2flow.io import Units, read_readings
from h2flow.rig import RigOptions
from support.records import estimate
from support.systems import small_cylinder

PLAIN = h2flow.System.from_matrices(-np.eye(3), B=np.eye(3)[:, :2], C=np.eye(3)[:2])
CLEAN = [[0, 1.5, -2], [0.25, 2.5, -3], [1, 0.125, 4]]


def values(path, system=PLAIN, units="model", **rig):
    (piece,) = read_readings(path, system, Units(RigOptions(**rig), units))
    return np.column_stack([piece.time, np.where(piece.is_given, piece.values, np.nan)])


def saved(folder, text, encoding="utf-8"):
    (folder / "log.csv").write_bytes(text.encode(encoding))
    return folder / "log.csv"


@pytest.mark.parametrize(
    "text",
    [
        "time,y1,y2\n0,1.5,-2\n0.25,2.5,-3\n1,0.125,4",
        "\ufeffY2;Time (s);Y1 [V];note\r\n-2;0;1,5;a\r\n-3;0,25;2,5;\r\n\r\n4;1;0,125;b c\r\n",
        "Logger 7\nrate, 4\n\nt,y1,y2\ns,V,V\n0,1.5,-2\n.25,2.5,-3\nt,y1,y2\n1,1.25E-1,+4\n",
        "# time [s]  y1 [V]  y2\n0  1.5  -2\n0.25  2.5  -3\n# paused\n1  0.125  4\n",
        'sep=|\n"time"|"y1"|"y2"\n0|1.5|-2\n0.25|2.5|-3\n1|0.125|4\n',
        "time\ty1\ty2\n0\t1.5\t-2\n0.25\t2.5\t-3\n1\t0.125\t4\n",
        "Timestamp,y1,y2\n2024-02-29 23:59:59.5,1.5,-2\n2024-02-29 23:59:59.75,2.5,-3\n"
        "2024-03-01 00:00:00.5,0.125,4",
        "t\ty1\ty2\n2024-03-31 01:59:59+01:00\t1.5\t-2\n2024-03-31 00:59:59.25Z\t2.5\t-3\n"
        "2024-03-31 03:00:00+02:00\t0.125\t4",
        "y1;Time;y2\n1,5;09:10:59;-2\n2,5;09:10:59,250;-3\n0,125;09:11:00;4",
        "time,controlled_y1,controlled_y2,uncontrolled_y1,uncontrolled_y2\n"
        "0,1.5,-2,9,9\n0.25,2.5,-3,9,9\n1,0.125,4,9,9",
        "time,uncontrolled_y1,uncontrolled_y2\n0,1.5,-2\n0.25,2.5,-3\n1,0.125,4",
        "time,energy,y1,y2,steady_y1,steady_y2\n0,9,.5,0,1,-2\n.25,9,1.5,-1,1,-2\n1,9,-.875,6,1,-2",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_tables_as_people_save_them(tmp_path, text, encoding):
    assert values(saved(tmp_path, text, encoding)).tolist() == CLEAN


def test_dropouts(tmp_path):
    record = read_readings(saved(tmp_path, "time,y1,y2\n0,,1\n1,2,NaN\n3,#N/A,\n4,5,5\n"), PLAIN)
    assert record.dropouts == 4
    assert next(iter(record)).values.tolist() == [[2, 1], [2, 2], [4, 4], [5, 5]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,y1\n0,1\n1,2", "has no column for y2. Its columns are 'time', 'y1'."),
        ("y1,y2\n0,1\n1,2", "has no column for time."),
        ("time,y1,y2,q1\n0,1,1,1\n1,2,1,1", "has no column for q2."),
        ("time,y1,y2,Y1\n0,1,1,1\n1,2,1,1", "two columns for one signal: 'y1' and 'Y1'"),
        ("0,1,2\n1,2,3", "does not name its columns"),
        ("time,y1,y2\n0,1,1\n2,1,1\n1,1,1", "time that runs backwards, from 2 to 1, in line 4."),
        ("time,y1,y2\n0,1,1\n0,1,1", "the time 0 a second time in line 3."),
        ("time,y1,y2\n0,1,1\n,1,1", "no time in line 3."),
        ("time,y1,y2\n01/02/2024 10:00:00,1,1", "the time '01/02/2024 10:00:00' in line 2. Write"),
        ("time,y1,y2\n10:00.5,1,1\n10:00.6,1,1", "the time '10:00.5' in line 2."),
        ("time,y1,y2\n10:00:00,1,1\n10:00:01Z,1,1", "the time '10:00:01Z' in line 3."),
        ("time,y1,y2\n10:00:00,1,1\n10:00:01,1,1", "is in 's', but the case does not say"),
        ("time,y1,y2\n0,1,1\n1,inf,1", "an infinite value in line 3."),
        ("time,y1,y2\n0,1,1\n1,1+2j,1", "complex number in place of a real one in line 3."),
        ("time,y1,y2\n0,1,1\n1,OVER,1", "'OVER' in line 3"),
        ("time,y1,y2\n0,1,1\n1,1,1\n2,0.1", "2 cells in line 4"),
        ("time,y1,y2\n0,1,\n1,1,", "no value at all for y2."),
        ("time,y1,y2\n0,1,1", "needs at least 2"),
        ("time;y1;y2\n0;1.5;1,234\n1;1;1", "may stand before decimals or between thousands"),
        ("time [ms],y1,y2\n0,1,1\n1,1,1", "is in 'ms', but the case does not say"),
        ("time,y1,y2\n-,V,V\n0,1,1\n1,1,1", "is in 'V', but the case does not say"),
        ("", "has no numbers"),
        ("PK\x03\x04\x14\x01", "is not text"),
    ],
)
def test_a_bad_record_gets_one_message(tmp_path, text, words):
    with pytest.raises(h2flow.InputError, match=r"log\.csv (has|does|is) ") as refusal:
        read_readings(saved(tmp_path, text), PLAIN)
    assert words in str(refusal.value)


@cache
def wake():
    sensors = [
        h2flow.Sensor((3, 0), components=("v",), name="wire"),
        h2flow.Sensor((0.5, 0), kind="pressure", name="tap"),
    ]
    return small_cylinder().model.with_devices(sensors, [])


def test_columns_by_the_devices_names(tmp_path):
    text = "time,Tap (Pa),wire\n0,-2,1.5\n0.25,-3,2.5\n1,4,0.125\n"
    assert values(saved(tmp_path, text), wake()).tolist() == CLEAN


RIG = {"length": 0.5, "speed": 2, "density": 1000}  # Its units are 0.25 s, 2 m/s and 4000 Pa.


def test_a_rigs_record_is_converted(tmp_path):
    path = saved(tmp_path, "time [ms],wire,tap [kPa]\n0,3,-8\n62.5,5,-12\n250,0.25,16\n")
    assert values(path, wake(), None, **RIG) == pytest.approx(np.array(CLEAN))
    assert read_readings(path, wake(), Units(RigOptions(**RIG))).summary()["time_unit"] == 250
    path = saved(tmp_path, "time,wire,tap\n0,3,-8000\n0.0625,5,-12000\n0.25,0.25,16000\n")
    assert values(path, wake(), "si", **RIG) == pytest.approx(np.array(CLEAN))
    with pytest.raises(h2flow.InputError, match="states no units, and could be in the model's"):
        values(path, wake(), None, **RIG)
    with pytest.raises(h2flow.InputError, match=r"has tap in 'V'\. Convert it to Pa"):
        values(saved(tmp_path, "t,wire,tap\ns,m/s,V\n0,1,1\n1,1,1"), wake(), None, **RIG)


@pytest.mark.parametrize(
    ("names", "headings"),
    [
        (("p (top)", "p (base)"), "p (top),P (base) [mPa]"),
        (("p", "p (base)"), "p (m/s),p (base) (mPa)"),
        (("ch[3]", "tap at 2 mm"), "ch[3] [m s-1],tap at 2 mm [mPa]"),
        (("probe @ x=3", '=p "a", b'), 'probe @ x=3,"=p ""a"", b (mPa)"'),
    ],
)
def test_a_name_may_look_like_a_unit(tmp_path, names, headings):
    model = wake().model
    sensors = [evolve(each, name=name) for each, name in zip(model.sensors, names, strict=True)]
    system, rows = model.with_devices(sensors, []), "0,3,-8e6\n0.0625,5,-12e6\n0.25,0.25,16e6"
    path = saved(tmp_path, f"time,{headings}\n{rows}")
    assert values(path, system, None, **RIG) == pytest.approx(np.array(CLEAN))
    path = saved(tmp_path, f"time,{headings.replace('mPa', 'MPa')}\n{rows}")
    with pytest.raises(h2flow.InputError, match=r"in 'MPa'\. Convert it to Pa"):
        values(path, system, None, **RIG)


def probes(folder, rows, at=(0.5001, 0)):
    """As OpenFOAM 2412 writes them, with a probe that no sensor needs."""
    folder.mkdir(parents=True)
    head = f"# Probe 0 ({at[0]} {at[1]} 0.5)\n# Probe 1 (8 0 0.5)\n# Probe 2 (3 0 0.5)\n"
    head += "# Time            0               1               2\n"
    (folder / "p").write_text(head + "".join(f"{t}  {p}  7  8\n" for t, _, p in rows))
    lines = (f"{t}   (0 0 0)   (1 2 0)   (9 {v} 0)\n" for t, v, _ in rows)
    (folder / "U").write_text(head + "".join(lines))


def test_probes_are_found_by_place_and_a_restart_replaces_what_it_repeats(tmp_path):
    folder = tmp_path / "postProcessing/taps"
    probes(folder / "0", [*CLEAN[:1], [0.25, 99, 99], [0.5, 99, 99]])
    probes(folder / "0.1", CLEAN[1:])
    for path in (tmp_path, folder):
        assert values(path, wake()).tolist() == CLEAN
    assert values(folder / "0.1/p", wake()).tolist() == CLEAN[1:]


def test_probes_that_do_not_fit(tmp_path):
    probes(tmp_path / "far/0", CLEAN, at=(-0.5, 0))
    with pytest.raises(h2flow.InputError, match=r"no probe in 0/p at .* where tap is read"):
        read_readings(tmp_path / "far", wake())
    probes(tmp_path / "lost/0", [[t, v, -1e300] for t, v, _ in CLEAN])
    with pytest.raises(h2flow.InputError, match="found its probe in no cell"):
        read_readings(tmp_path / "lost", wake())
    with pytest.raises(h2flow.InputError, match="several sets of probes"):
        read_readings(tmp_path, wake())
    with pytest.raises(h2flow.InputError, match="serve only sensors of the velocity"):
        read_readings(tmp_path / "far", PLAIN)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_record(tmp_path, monkeypatch):
    monkeypatch.setattr("h2flow.estimation._innovations.BLOCK_ENTRIES", 2**13)
    design, peaks = h2flow.design_lqg(PLAIN, problem="oe", sensor_noise=1), []
    for count in (9000, 27_000):
        rows = np.column_stack(
            [np.arange(count), np.random.default_rng(0).normal(0, 1.2, (count, 2))]
        )
        np.savetxt(tmp_path / "log.csv", rows, "%.8g", ",", header="time,y1,y2")
        tracemalloc.start()
        estimate(design, tmp_path / "log.csv", smooth=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 18_000 * 8  # Less than one number for each further sample.
