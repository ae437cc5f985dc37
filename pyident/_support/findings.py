"""What pyident has to say about data, a run or a result. docs/findings.md lists the codes."""

import sys
import warnings
from collections.abc import Iterable
from typing import Any, Literal, Self

from pyident._support.errors import PyidentWarning

Severity = Literal["note", "warning", "serious"]

_PACKAGE = __file__.rpartition("_support")[0]


class Finding(str):
    """A sentence for people, with a code for programs. The wording may change; the code stays.

    Attributes:
        code: What kind of finding it is, such as "no-response".
        subject: The signal or parameter that it is about, or "".
        severity: "note" tells what was done, "warning" asks for a look, and "serious" is a
            reason not to rely on the result.
    """

    code: str
    subject: str
    severity: Severity

    def __new__(
        cls, code: str, text: str, subject: str = "", severity: Severity = "warning"
    ) -> Self:
        finding = super().__new__(cls, text)
        finding.code, finding.subject, finding.severity = code, subject, severity
        return finding

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, str(self), self.subject, self.severity

    def reworded(self, text: str) -> "Finding":
        """The same finding in other words, as with a file's name in front."""
        return Finding(self.code, text, self.subject, self.severity)

    def as_dict(self) -> dict[str, str]:
        """Its form in JSON."""
        fields = {"code": self.code, "severity": self.severity, "subject": self.subject}
        return {**fields, "message": str(self)}


def as_finding(text: object, severity: Severity = "warning") -> Finding:
    """A finding as it is, and any other text, such as a user's own note, under the code "other"."""
    return text if isinstance(text, Finding) else Finding("other", str(text), severity=severity)


def serious(findings: Iterable[Finding]) -> list[Finding]:
    return [each for each in findings if each.severity == "serious"]


def labelled(finding: Finding) -> str:
    label = {"note": "Note", "warning": "Warning", "serious": "Caution"}[finding.severity]
    return f"{label}: {finding}"


def warn(*findings: Finding) -> None:
    """Raise each as a PyidentWarning, which points at the first caller outside pyident."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for finding in findings:
        warnings.warn(PyidentWarning(finding), stacklevel=level)
