"""What the build found when it compared a twin with its binary. The FMU stores this."""

import hashlib
import json
from dataclasses import asdict, dataclass

from pyident.fmi.archive import EXTRA, Archive

VERDICT = EXTRA + "twin.json"
_VERSION = 1


@dataclass(frozen=True)
class Verdict:
    """`error` is a share of the outputs' ranges; `text_sha256` names the text that was checked."""

    trusted: bool
    reason: str = ""
    error: float | None = None
    text_sha256: str = ""

    @property
    def summary(self) -> str:
        if self.trusted:
            return (
                f"Its symbolic twin follows the binary to {self.error:.1e} of the outputs' range."
            )
        return f"It has no symbolic twin, because {self.reason}."

    def to_json(self) -> str:
        return json.dumps({"version": _VERSION, **asdict(self)}, indent=2) + "\n"


def fingerprint(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def stored_verdict(archive: Archive) -> Verdict:
    text, stored = archive.flat_text, archive.document(VERDICT)
    if stored is not None and stored.get("trusted") is not True:
        return Verdict(False, str(stored.get("reason") or "it did not pass its check"))
    if text is None:
        return Verdict(False, "the FMU holds no equations; only `pyident build` puts them there")
    if stored is None or stored.get("text_sha256") != fingerprint(text):
        return Verdict(False, "its equations were not checked against its binary; build it again")
    return Verdict(True, "", stored.get("error"), fingerprint(text))
