import numpy as np
import pytest

import pyident
from pyident import Dataset, InputError

SP = np.array([5.0, 5, 7, 7, 7, 6])


def loop():
    return Dataset({"OP": SP + 1}, {"PV": SP - 1}, dt=2, setpoint={"SP": SP}, units={"SP": "bar"})


def test_the_set_point_travels_with_the_data_but_is_no_input(tmp_path):
    data = loop()
    assert list(data[1::2].setpoint) == [5, 7, 6]
    copies = data.replace(y=data.y + 1), pyident.read(data.to_csv(tmp_path / "a.csv"))
    for each in (*copies, pyident.read(data.to_pandas())):
        assert (each.inputs, each.outputs, each.units) == (("OP",), ("PV",), {"SP": "bar"})
        assert list(each.setpoint) == list(each["SP"]) == list(SP)
    assert data.select("SP", "PV").setpoint is None
    assert Dataset(SP, SP, setpoint=SP).setpoints == ("setpoint",)


def test_it_is_read_by_name():
    columns = {"t": np.arange(6.0), "FC1.SP": SP, "FC1.PV": SP - 1, "FC1.OP": SP + 1}
    data = pyident.read(columns, "OP", "PV", setpoint="SP", before=0)
    assert (list(data.u[:2]), list(data.setpoint)) == ([0, 6], [5, *SP])
    assert pyident.read(columns, setpoint="SP").outputs == ("FC1.PV", "FC1.OP")
    with pytest.raises(InputError, match="both the set point"):
        pyident.read(columns, "SP", "PV", setpoint="SP")
    with pytest.raises(InputError, match="equal length"):
        Dataset(SP, SP, setpoint=SP[1:])
