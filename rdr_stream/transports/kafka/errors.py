"""From what the client raises and the broker answers, to a BusError that gives the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

from kafka import errors

from rdr_stream.transports.base import BusError


class Fenced(BusError):
    """A transactional id is no longer ours."""


class Trouble(Exception):
    """A cause and its remedy, which `bus_errors` puts after what was being done."""


FENCING = errors.ProducerFencedError, errors.InvalidProducerEpochError

_REMEDIES = (
    (FENCING, "Another worker has taken over, or a transaction ran out."),
    (errors.InconsistentGroupProtocolError, "Another program has this kafka.group."),
    (errors.InvalidSessionTimeoutError, "Set kafka.session_timeout as the broker allows."),
    (errors.NotEnoughReplicasError, "Fewer replicas are up than min.insync.replicas asks."),
    (
        errors.CoordinatorNotAvailableError,
        "Check that enough brokers are up. A lone one needs the settings in docs/operations.md.",
    ),
    (errors.AuthorizationError, "Grant the user the rights that docs/settings.md lists."),
    (errors.RetriableError, "Check that the brokers are up, at the addresses that they advertise."),
)


def denied(right: str) -> Trouble:
    return Trouble(f"the user lacks the right {right}. Grant it; docs/settings.md lists them all.")


def refused(error: Exception | None, has_login: bool) -> Trouble:
    cause = str(error or "no broker is ready").rstrip(":. ")
    # A broker hangs up right after it says why, and the client then drops what it said.
    if has_login and ("disconnected" in cause or "SaslAuth" in cause):
        return Trouble(f"the login was refused ({cause}). Check username, password, sasl and tls.")
    return Trouble(f"{cause}. Check the broker, kafka.brokers, sasl, tls and the certificates.")


def check(code: int, right: str) -> None:
    """Raise the error of an answer, if it has one. `right` is what the request takes."""
    if code:
        kind = errors.for_code(code)
        raise denied(right) if issubclass(kind, errors.AuthorizationError) else kind()


@contextmanager
def bus_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except BusError:
        raise
    except Trouble as trouble:
        raise BusError(f"Kafka: cannot {doing}: {trouble}") from trouble
    # Besides its own errors, the client raises ValueError, KeyError and RuntimeError in outages.
    except Exception as error:
        remedy = next((text for kind, text in _REMEDIES if isinstance(error, kind)), "")
        cause = str(error) if isinstance(error, errors.KafkaError) else repr(error)
        kind = Fenced if isinstance(error, FENCING) else BusError
        raise kind(f"Kafka: cannot {doing}: {cause.rstrip('.')}. {remedy}".strip()) from error
