"""`write_report`: the HTML report of whatever pyident has worked out."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident.analysis.validate import validate
from pyident.data.dataset import Dataset
from pyident.estimate.result import FitResult
from pyident.models.model import Model
from pyident.report.fit import fit_report, model_report
from pyident.report.retuning import retuning_report
from pyident.report.tuning import tuning_report
from pyident.tuning.result import Tuning
from pyident.tuning.retuning import Retuning


def write_report(
    subject: Any,
    path: PathLike,
    *,
    validation: Dataset | Sequence[Dataset] | None = None,
    init: int = 0,
) -> Path:
    """Write one HTML file that needs nothing else, whole or not at all.

    `subject` is the result of `fit`, `calibrate`, `tune` or `retune`, or a model. A model is also
    scored on any `validation` data, whose first `init` samples set its state.
    """
    if isinstance(subject, Tuning | Retuning):
        if validation is not None:
            raise InputError("A tuning has no use for validation data; report its model with that.")
        page = tuning_report(subject) if isinstance(subject, Tuning) else retuning_report(subject)
        return page.write(path)
    if not isinstance(subject, FitResult | Model):
        raise InputError(
            "write_report takes a model, or the result of fit, calibrate or tune, and then the "
            f"file's path; not {type(subject).__name__}."
        )
    model = subject if isinstance(subject, Model) else subject.model
    scores = None if validation is None else validate(model, validation, init=init)
    if isinstance(subject, Model):
        return model_report(model, scores).write(path)
    return fit_report(subject, scores).write(path)
