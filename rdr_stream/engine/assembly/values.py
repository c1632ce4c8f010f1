"""Values that mean "no value"."""

import math

from rdr_stream.arrays import Records
from rdr_stream.engine.assembly.queues import NO_CAUSE, NO_NUMBER, OUT_OF_RANGE, SENTINEL
from rdr_stream.engine.assembly.state import SIGNAL
from rdr_stream.jit import kernel

LARGEST = 1e30
"""A value beyond this is no measurement, and its square could overflow a solver."""

_SENTINELS = (
    # The ends of a register of 16 bits, also in tenths, and of 32 bits.
    65535.0, 32767.0, -32767.0, -32768.0, 6553.5, 3276.7, -3276.8,
    4294967295.0, 2147483647.0, -2147483647.0, -2147483648.0,
    # What loggers write.
    -999.0, -999.25, -999.9, 9999.0, -9999.0, -9999.9, 99999.0, -99999.0, 999999.0, -999999.0,
)  # fmt: skip
_FAR_SIGMAS, _FAR_SHARE = 10.0, 0.1
"""A sentinel is taken for a measurement if the last value was within either of these."""


@kernel
def void_cause(tag: Records, value: float) -> int:
    """Return why a value that its source calls good is none, or NO_CAUSE."""
    if not abs(value) < LARGEST:
        return NO_NUMBER
    if not tag.low <= value <= tag.high:
        return OUT_OF_RANGE
    if abs(value) >= 999 and math.isinf(tag.high - tag.low) and tag.kind != SIGNAL:
        near = abs(value - tag.level) <= max(_FAR_SIGMAS * tag.sigma, _FAR_SHARE * abs(value))
        if not near and value in _SENTINELS:
            return SENTINEL
    return NO_CAUSE
