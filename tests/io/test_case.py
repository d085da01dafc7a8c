from pathlib import Path

import pytest

from h2flow import Actuator, Backends, InputError, Sensor
from h2flow.design._options import DesignOptions
from h2flow.io._case import parse_setting, read_case

EXAMPLES = Path(__file__).parents[2] / "examples"
DEMO = (EXAMPLES / "cylinder.toml").read_text()
CYLINDER = '[model]\nkind = "cylinder"\n'
FLOW = """
[model]
kind = "flow"
mesh = "meshes/channel.msh"
reynolds = 100
[model.boundaries]
Inlet = { type = "Inflow", velocity = ["1", 0] }
"the sides" = "slip"
4 = { type = "outflow" }
body = { type = "wall", box = [-0.6, 0.6, -0.6, 0.6] }
"""


def wide(text):
    return "".join(chr(ord(character) + 0xFEE0) for character in text)


@pytest.fixture
def case(tmp_path):
    def read(content, *settings):
        path = tmp_path / "case.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_case(path, dict(map(parse_setting, settings)))

    return read


def test_only_the_kind_is_required(case):
    bare = case(CYLINDER)
    assert (bare.model.reynolds, bare.model.resolution) == (90, "coarse")
    assert bare.sensors == (Sensor((7.70, 0.73), ("u", "v"), 0.0),)
    assert bare.actuators == (Actuator((2.56, 1.18), ("u", "v"), 0.0),)
    assert (bare.design, bare.backends) == (DesignOptions(), Backends())
    assert case("sensors = []\n" + CYLINDER).sensors == ()
    assert case('[model]\nkind = "Ginzburg_Landau"').sensors[0].width == 0.4


def test_the_demo_differs_from_the_defaults_in_three_keys(case):
    settings = "design.method=iterative", "design.max_frequency=3", "design.tolerance=1e-2"
    assert case(DEMO) == case(CYLINDER, *settings)


@pytest.mark.parametrize(
    "content",
    [
        DEMO.encode("utf-8-sig"),
        DEMO.replace("\n", "\r\n"),
        DEMO.replace("\n", "\r"),
        DEMO.encode("utf-16"),
        DEMO.encode("utf-16-be"),
        ("# Größe\n" + DEMO).encode("cp1252"),
        DEMO.replace("1e-4", '"1e-4"').replace("= 90", '= " 90 "').replace("true", '"True"'),
        DEMO.replace('"cylinder"', '"Cylinder"').replace('"multifrontal"', '"MultiFrontal"'),
        DEMO.replace("[model]", "[Model]").replace("sensor_noise", "Sensor-Noise"),
        DEMO.replace("modes = 1", "modes = 1.0").replace("[[sensors]]", "[sensors]"),
        f"# \u201c{wide('wide')}\u201d ```\n" + DEMO,
        ("# 表\n" + DEMO).encode("cp932"),
    ],
    ids=range(12),
)
def test_a_file_as_people_save_it_gives_the_clean_case(case, content):
    assert case(content) == case(DEMO)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title = 'x'", "model is required"),
        ("[model]", "model.kind is required"),
        ('[model]\nkind = "cilinder"', "model.kind .* Did you mean 'cylinder'"),
        (CYLINDER + "reynold = 9", "model.reynold .* Did you mean 'reynolds'"),
        (CYLINDER + "reynolds = 9\nReynolds = 8", "model.reynolds is given twice"),
        (CYLINDER + "reynolds = -9", "model.reynolds = -9.0 must be a positive"),
        (CYLINDER + "reynolds = true", "model.reynolds = True must be a number"),
        (CYLINDER + 'reynolds = "9,5"', "model.reynolds = '9,5' must be a number"),
        (CYLINDER + "reynolds = 9,5", "line 3.*decimal point"),
        (CYLINDER + "resolution = tiny", "line 3.*in quotes"),
        (CYLINDER + 'resolution = "corse"', "Did you mean 'coarse'"),
        (CYLINDER + "[rig]\nviscosity = 1e-6", "rig.viscosity is not a known key. Choices"),
        (CYLINDER + "[export]\nlimit = 1", "Did you mean 'actuator_limit'"),
        (CYLINDER + "[desing]", "desing .* Did you mean 'design'"),
        (CYLINDER + "[design]\nsensor_noise = nan", "design.sensor_noise = nan"),
        (CYLINDER + "[design]\nmodes = 1.5", "design.modes = 1.5 must be a whole number"),
        (CYLINDER + "[design]\nfrequencies = 1000000", "design.frequencies .* to 2000"),
        (CYLINDER + '[backends]\nsvd = "randomised"', "backends.svd .* not a backend"),
        (CYLINDER + "[backends.options.svdd]", "backends.options.svdd .* 'svd'"),
        (CYLINDER + "[[sensors]]\n[[sensors]]\nwidth = -1", r"sensors\[1\].width"),
        (CYLINDER + '[[sensors]]\nat = "here"', r"sensors\[0\].at .* list of numbers"),
        (CYLINDER + "[[sensors]]\n" * 501, "sensors has 501 entries"),
        (FLOW + "[[sensors]]", r"sensors\[0\].at is required"),
        (FLOW + 'top = { type = "wal" }', "model.boundaries.top.type .* 'wall'"),
        ('[model]\nkind = "matrices"\nA = "A"\ndirichlet = 0', "dirichlet = 0 must be true or"),
        ('[model]\nkind = "matrices"', "model.A is required"),
        ('[model]\nkind = "matrices"\nA = "C:\\Users\\A.mtx"', "single quotes"),
        ('[model]\nkind = "matrices"\nA = "A"\n[[sensors]]\nat = [1]', "rows of C"),
        (('title = "Größe"\n' + CYLINDER).encode("cp1252"), "title .* UTF-8"),
        (
            ('title = "表題"\n' + CYLINDER).encode("cp932"),
            "toml: line 1 is not in UTF-8.*Shift-JIS",
        ),
        (('title = "流れの性能"\n' + CYLINDER).encode("cp932"), "toml: line 1 is not in UTF-8"),
        (('title = "流れ"\n' + CYLINDER).encode("iso2022_jp"), "toml: line 1 is not in UTF-8"),
        ((CYLINDER + "reynolds = 9,5 # 表").encode("cp932"), "line 3.*decimal point"),
        (CYLINDER + "resolution = \u201ctiny\u201d", "line 3 holds .*U.201C, left double quot"),
        (CYLINDER + 'resolution = "tiny\u201d\n[design]', "line 3 holds .*U.201D"),
        (CYLINDER + 'resolution = "tiny\u201d', "line 3 holds .*U.201D"),
        (CYLINDER + "reynolds\u00a0= 9", "line 3 holds .*no-break space"),
        (CYLINDER + "reynolds = 9e\u22121", "line 3 holds .*minus sign"),
        (CYLINDER + wide("reynolds=9"), "line 3 holds .*fullwidth latin small letter r"),
        (CYLINDER + f'reynolds = "{wide("90")}"', "must be a number.*line 3 .*digit nine"),
        (f'[model]\nkind = "{wide("flow")}"', "is not known.*line 2 holds .*U.FF46"),
        (CYLINDER + "reynolds = 9\x1a", "line 3 holds .*U.001A"),
        (f"```toml\n{CYLINDER}```\n", "line 1 holds ```"),
        (b"\x01\x02\x00\x03", "not text"),
        ("a = " + "[" * 9999, "nested too deeply"),
        ("#" * 2**21, "above 1 MiB"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_case_gets_one_message_with_its_file_key_and_cause(case, tmp_path, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        case(content)
    assert str(refusal.value).startswith(f"{tmp_path / 'case.toml'}: ")
    assert "\n" not in str(refusal.value)


def test_settings_reach_every_kind_of_key(case):
    changed = case(
        CYLINDER,
        "title=a=b, C",
        "Model.Resolution = tiny",
        "sensors[0].width=.5",
        "sensors.1.at=[3, -1]",
        "actuators.0.components=v",
        "design.frequencies=[0, 0.5]",
        "backends.workers=1",
        'backends.options.svd.tolerance="1e-3"',
    )
    assert (changed.title, changed.model.resolution) == ("a=b, C", "tiny")
    assert [(s.at, s.width) for s in changed.sensors] == [((7.7, 0.73), 0.5), ((3, -1), 0)]
    assert changed.actuators[0].components == ("v",)
    assert changed.design.frequencies == (0, 0.5)
    assert changed.backends == Backends(workers=1, options={"svd": {"tolerance": 1e-3}})
    flow = case(FLOW, 'model.boundaries."the sides"=wall', "model.boundaries.inlet.velocity.0=2")
    assert flow.model.boundaries["the sides"].type == "wall"
    assert flow.model.boundaries["Inlet"].velocity == (2, 0)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("design.modes", "KEY=VALUE"),
        ("=1", "KEY=VALUE"),
        ("design.mode=1", "Did you mean 'modes'"),
        ("sensors.5.at=[1, 1]", "list of 1"),
        ("sensors.at=[1, 1]", "as in sensors.0"),
        ("model.kind.x=1", "is a value"),
    ],
)
def test_bad_settings(case, setting, message):
    with pytest.raises(InputError, match=message):
        case(CYLINDER, setting)


@pytest.mark.parametrize(
    "content",
    [DEMO, FLOW, '[model]\nkind = "matrices"\na = "data/all.mat:J"\nBD = \'data\\Bd.npy\''],
)
def test_a_case_written_elsewhere_reads_the_same_files(case, tmp_path, content):
    original = case(content, 'title=<b>"é"</b>')
    folder = tmp_path / "results" / "moved"
    folder.mkdir(parents=True)
    (folder / "copy.toml").write_text(original.to_toml(folder), encoding="utf-8")
    assert str(tmp_path) not in original.to_toml(folder)
    assert read_case(folder / "copy.toml") == original
    assert original.with_overrides({"design.modes": 3}).model == original.model
