"""What was seen: capture checks, bases, the fit, identification and ripple."""

from ..result import RESULT_ANGLES, Update
from .basis import (
    TABULATED_POINTS,
    Basis,
    BSplineBasis,
    FourierBasis,
    InverseQuadraticBasis,
    TabulatedBasis,
    storable,
)
from .capture import check_travel, quantisation_noise
from .coordinates import Coordinates
from .fit import Fit
from .gauge import Gauge, Measurement, sampled_error
from .health import Health, ServiceRecord, assess, response_error, response_probes
from .identification import Identification, Probing
from .modal import MeasuredGains, fit_response
from .probe import Pair, Probe
from .ripple import Ripple, summarise
from .space import NODE_WEIGHTS, NODES, ORDERS, PANEL_EDGES, Space, complex_times_real, quadrature
from .spectrum import Spectrum, gains
from .vibration import VIBRATION_BAND, Background
