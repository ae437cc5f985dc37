"""`write_report`: the HTML report of whatever pyident has worked out."""

from collections.abc import Sequence
from pathlib import Path

from pyident._support.errors import InputError
from pyident._support.files import PathLike
from pyident.analysis.compare import Comparison
from pyident.analysis.validate import validate
from pyident.data.dataset import Dataset
from pyident.estimate.frequency_domain import FrequencyFit
from pyident.estimate.result import FitResult
from pyident.models.model import Model, ModelLike
from pyident.report.fit import fit_report, model_report
from pyident.report.notebook import comparison_form
from pyident.report.page import Report
from pyident.report.retuning import retuning_report
from pyident.report.scores import plot_fit
from pyident.report.tuning import tuning_report
from pyident.tuning.result import Tuning
from pyident.tuning.retuning import Retuning


def write_report(
    subject: ModelLike | Tuning | Retuning | Comparison,
    path: PathLike,
    *,
    validation: Dataset | Sequence[Dataset] | None = None,
    init: int = 0,
) -> Path:
    """Write one HTML file that needs nothing else, whole or not at all.

    Args:
        subject: A model, or the result of `fit`, `calibrate`, `compare`, `tune` or `retune`.
        path: The file to write.
        validation: Other data, on which a model is scored too.
        init: The first samples of that data, which set the model's state.

    Example:
        >>> pyident.write_report(pyident.BlockModel("poly(2)"), "model.html").name
        'model.html'
    """
    if isinstance(subject, Tuning | Retuning):
        if validation is not None:
            raise InputError("A tuning has no use for validation data; report its model with that.")
        page = tuning_report(subject) if isinstance(subject, Tuning) else retuning_report(subject)
        return page.write(path)
    if isinstance(subject, Comparison):
        if validation is not None:
            raise InputError("A comparison holds its data already; give other data to compare.")
        section = comparison_form(subject._rows(), ())
        plot_fit(subject.scores, section)
        return Report("Comparison of models", "", subject.warnings).add(section).write(path)
    subject = subject.model if isinstance(subject, FrequencyFit) else subject
    if not isinstance(subject, FitResult | Model):
        raise InputError(
            "write_report takes a model, or the result of fit, calibrate, compare or tune, and "
            f"then the file's path; not {type(subject).__name__}."
        )
    model = subject if isinstance(subject, Model) else subject.model
    scores = None if validation is None else validate(model, validation, init=init)
    if isinstance(subject, Model):
        return model_report(model, scores).write(path)
    return fit_report(subject, scores).write(path)
