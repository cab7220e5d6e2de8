"""The sources of error, each listed once."""

from gridsleuth.identify.noise.aftermath import Aftermath
from gridsleuth.identify.noise.bad_pmus import BadPmus
from gridsleuth.identify.noise.branches import BranchParameters
from gridsleuth.identify.noise.controls import Controls
from gridsleuth.identify.noise.dispatch import StaleDispatch
from gridsleuth.identify.noise.drift import Drift
from gridsleuth.identify.noise.instruments import InstrumentError
from gridsleuth.identify.noise.reactances import Reactances
from gridsleuth.identify.noise.rotation import FreeRotation
from gridsleuth.identify.noise.sensors import SensorNoise
from gridsleuth.identify.noise.swings import Swings
from gridsleuth.identify.noise.term import NoiseTerm
from gridsleuth.identify.noise.unmodelled import Unmodelled
from gridsleuth.identify.noise.unruly import UnrulyBus

TERMS: tuple[NoiseTerm, ...] = (
    SensorNoise(),
    InstrumentError(),
    FreeRotation(),
    Drift(),
    StaleDispatch(),
    Controls(),
    Reactances(),
    Swings(),
    Aftermath(),
    Unmodelled(),
    BranchParameters(),
    BadPmus(),
    UnrulyBus(),
)
