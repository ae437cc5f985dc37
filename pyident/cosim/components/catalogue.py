"""The shipped controllers and estimators, by the names that files and commands use."""

from pyident.cosim.components.adaptive import AdaptiveWiener
from pyident.cosim.components.pid import PID
from pyident.cosim.components.rls import RLS
from pyident.cosim.components.transfer import TransferController
from pyident.engine.component import StepComponent

STEP_COMPONENTS: dict[str, type[StepComponent]] = {
    "pid": PID,
    "transfer": TransferController,
    "adaptive-wiener": AdaptiveWiener,
    "rls": RLS,
}
