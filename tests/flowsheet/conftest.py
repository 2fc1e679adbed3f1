import pytest

from controlsim import flowsheet as fs
from controlsim.plants.flash_process import BUTANE, PENTANE, PROPANE


@pytest.fixture
def alkanes():
    """Makes a flowsheet of propane, butane and pentane, and its feed."""

    def make(flow_unit="kmol/s", **given):
        sheet = fs.Flowsheet("alkanes", [PROPANE, BUTANE, PENTANE], flow_unit=flow_unit)
        feed = {"flow": 1.0, "temperature": 300.0, "pressure": 10.0, "composition": (0.3, 0.3, 0.4)} | given
        return sheet, sheet.feed("feed", **feed)

    return make
