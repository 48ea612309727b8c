import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.samplers import Truncated
from tests.study.small_studies import RESISTOR

WIND_SPEED = stats.weibull_min(2, scale=8)


@pytest.fixture(scope="module")
def feeder():
    generator = "New Generator.diesel phases=1 bus1=home.1 kv=1 kw=5\nSet Volt"
    return read_script(RESISTOR.replace("Set Volt", generator)).with_der(
        [uq.PV(10, bus="home", volt_var="B"), uq.Wind(10, bus="home", name="w")]
    )


@pytest.mark.parametrize(
    ("pattern", "law", "words"),
    [
        ("pvsystem.*:pf", stats.uniform(0.9, 0.1), "no effect: a volt-var curve"),
        ("load.*:pf", stats.norm(0.95, 0.03), r"reaches 1\.13.*Truncated"),
        ("load.*:pf", stats.uniform(-0.9, 1.8), "use a mixture"),
        ("generator.w", WIND_SPEED, "by about 6.66.*end the pattern in :speed"),
        ("generator.diesel", WIND_SPEED, "Only an added wind turbine"),
    ],
)
def test_a_law_that_cannot_be_meant_is_refused(feeder, pattern, law, words):
    with pytest.raises(ValueError, match=f"Input 'x': .*{words}"):
        uq.Study(feeder, {"x": uq.vary(pattern, law)})


def test_the_remedies_work(feeder):
    inputs = {
        "pf": uq.vary("load.*:pf", Truncated(stats.norm(0.95, 0.03), 0.8, 1)),
        "wind": uq.vary("generator.w:speed", WIND_SPEED),
        "more": uq.vary("generator.diesel:size", stats.uniform(3, 2)),
    }
    assert uq.Study(feeder, inputs).run(200, rng=1).failed_count == 0


def test_a_study_file_gives_the_line_of_the_law(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        '[feeder]\nexample = true\n[inputs.pf]\nelements = "load.*:pf"\n'
        'distribution = { type = "uniform", low = 0.9, high = 1.1 }\n'
    )
    with pytest.raises(ValueError, match="line 5: A power factor"):
        uq.read_study(path)
