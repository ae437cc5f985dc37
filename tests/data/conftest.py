import numpy as np
import pytest
from scipy.signal import lfilter

import pyident


class Sample:
    """A step test, two seconds a sample, to be written in many ways."""

    def __init__(self, folder):
        self.folder = folder
        self.t = 2.0 * np.arange(300)
        self.u = np.select([self.t < 40, self.t < 300], [42.0, 48.5], 38.0)
        noise = np.random.default_rng(0).normal(0, 0.05, 300)
        self.y = np.round(68 + lfilter([0, 0, 0.09], [1, -0.9], self.u - 42) + noise, 2)

    def lines(self, header="time,OP,PV", time=None, u=None, y=None, form="{},{},{}"):
        columns = (
            own if given is None else given
            for own, given in zip((self.t, self.u, self.y), (time, u, y), strict=True)
        )
        return [header] * bool(header) + [form.format(*row) for row in zip(*columns, strict=True)]

    def write(self, content, name="log.csv", encoding="utf-8"):
        text = content if isinstance(content, str | bytes) else "\n".join(content) + "\n"
        path = self.folder / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return path

    def read(self, content, inputs="OP", outputs="PV", **options):
        return pyident.read(self.write(content), inputs, outputs, **options)

    @staticmethod
    def note(data, code, subject=""):
        (found,) = [note for note in data.notes if (note.code, note.subject) == (code, subject)]
        return found

    def assert_same(self, data, code=None):
        assert data.dt == 2.0
        np.testing.assert_array_equal(data.u, self.u)
        np.testing.assert_allclose(data.y, self.y, rtol=1e-12)
        assert not data.breaks
        assert code is None or code in [note.code for note in data.notes], data.notes


@pytest.fixture
def sample(tmp_path):
    return Sample(tmp_path)
