import opendssdirect
import pandas as pd
import pytest

from appf_uq.opendss import export_script, read_script

TWO_LOADS = """
New Circuit.c basekV=12.47
New Line.l bus1=sourcebus bus2=b length=0.1 units=km
New Load.a bus1=b kV=12.47 kW=100
New Load.c bus1=b kV=12.47 kW=1000
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda row: pd.DataFrame([row])])
def test_an_export_reads_inputs_by_their_names(kind):
    feeder, vary = read_script(TWO_LOADS), ["load.a", "load.c"]
    engine = opendssdirect.NewContext()
    engine.Text.Commands(export_script(feeder, vary, kind({"load.c": 2.0, "Load.A": 0.5})))
    assert -engine.Circuit.TotalPower()[0] == pytest.approx(2050, abs=1)
    with pytest.raises(ValueError, match=r"lacks load\.a"):
        export_script(feeder, vary, kind({"load.c": 2.0, "load.x": 0.5}))
