"""An editor offers just the words that an option takes."""

from typing import get_args

import pytest

import pyident
from pyident.data.excitation import _KINDS
from pyident.engine.residuals import LOSSES
from pyident.estimate.fit import _METHODS
from pyident.plants.backends import INTERFACES
from pyident.tuning.result import RULES
from pyident.tuning.settings import TIME_UNITS


@pytest.mark.parametrize(
    ("function", "option", "taken"),
    [
        (pyident.fit, "loss", LOSSES),
        (pyident.fit, "method", ["pem", *_METHODS]),
        (pyident.excite, "signal", _KINDS),
        (pyident.tune, "rule", RULES),
        (pyident.tune, "time_unit", TIME_UNITS),
        (pyident.Plant.__init__, "interface", INTERFACES),
    ],
)
def test_a_type_lists_the_words_of_its_table(function, option, taken):
    kind = function.__annotations__[option]
    kind = get_args(kind)[0] if type(None) in get_args(kind) else kind
    assert set(get_args(kind)) == set(taken)
