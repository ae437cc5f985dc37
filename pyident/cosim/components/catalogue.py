"""The shipped controllers and estimators, by the names that files and commands use."""

from pyident.cosim.components.adaptive import AdaptiveWiener
from pyident.cosim.components.kalman import KalmanFilter
from pyident.cosim.components.mhe import MHE
from pyident.cosim.components.mpc import MPC
from pyident.cosim.components.online import ModelBased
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
MODEL_BASED: dict[str, type[ModelBased]] = {"kalman": KalmanFilter, "mhe": MHE, "mpc": MPC}
