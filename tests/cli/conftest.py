import json
from dataclasses import dataclass

import pytest

from pyident.cli import main


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def codes(self):
        return [each["code"] for each in self.json["findings"]]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """`cli("fit", path, "--json")` runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = main([str(each) for each in arguments])
        out, err = capsys.readouterr()
        assert "This is a fault in pyident" not in err, err
        return Run(status, out, err)

    return run
