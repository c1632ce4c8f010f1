"""The newest result of each plant, served read-only to control systems and historians.

Nodes are named PLANT/values/NAME, PLANT/sigmas/NAME, PLANT/states/TAG, PLANT/status and
PLANT/faults. A thread of its own looks for new results, so no client can hold up the run loop.
"""

import asyncio
import hmac
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from datetime import UTC
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from rdr_stream.engine.result import Result
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant
from rdr_stream.transports.opcua.settings import OpcUaServerSettings
from rdr_stream.transports.opcua.trust import Pki, Untrusted

log = logging.getLogger(__name__)

NAMESPACE = "urn:rdr-stream:results"

_POLL, _CHECK_EVERY = 0.05, 0.5
_STOP_WAIT = 4.0
_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_CODES = ua.StatusCodes
_DOUBLE, _STRING, _COUNT = ua.VariantType.Double, ua.VariantType.String, ua.VariantType.UInt32


class ResultServer:
    """Raises InputError if it cannot listen.

    `is_live` tells whether a plant's newest result still stands for the present. When it does not,
    the values are marked as the last usable ones, so that no controller takes them for current.
    """

    def __init__(
        self,
        settings: OpcUaServerSettings,
        plants: Callable[[], Iterable[Plant]],
        newest: Callable[[str], Result | None],
        is_live: Callable[[str], bool],
    ) -> None:
        self._settings, self._plants, self._is_live = settings, plants, is_live
        self._newest, self._checked_at = newest, 0.0
        self._shown: dict[str, tuple[Result | None, bool]] = {}
        self._nodes: dict[str, tuple[Plant, dict[str, ua.VariantType]]] = {}
        self._stopping = threading.Event()
        started: Future[None] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(started)), name="opcua-server", daemon=True
        )
        self._thread.start()
        started.result()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(_STOP_WAIT)

    async def _serve(self, started: Future[None]) -> None:
        try:
            await self._start()
        except Exception as error:
            cause = f"{error}. Check opcua_server.url" if isinstance(error, OSError) else error
            started.set_exception(InputError(f"cannot serve {self._settings.url}: {cause}."))
            return
        started.set_result(None)
        try:
            while not self._stopping.is_set():
                await self._show_all()
                await asyncio.sleep(_POLL)
        except Exception:
            # To stay up would be to serve old values as good ones.
            log.exception("An error in rdr-stream has stopped its OPC UA server.")
        finally:
            await self._server.stop()

    async def _start(self) -> None:
        settings, mode = self._settings, self._settings.security_mode
        server = self._server = Server(user_manager=_Gate(settings))
        await server.init()
        server.set_endpoint(settings.url)
        server.set_server_name("rdr-stream")
        if mode == "None":
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            await server.set_application_uri("urn:rdr-stream")
        else:
            own = Pki(settings).own()
            await server.set_application_uri(own.uri)
            await server.load_certificate(own.certificate)
            await server.load_private_key(own.key)
            server.set_security_policy([ua.SecurityPolicyType[f"{p}_{mode}"] for p in _POLICIES])
        token = ua.UserNameIdentityToken if settings.username else ua.AnonymousIdentityToken
        server.set_identity_tokens([token])
        self._index = await server.register_namespace(NAMESPACE)
        await self._show_all()
        await server.start()

    async def _show_all(self) -> None:
        plants = {plant.name: plant for plant in self._plants()}
        for name in [name for name, (old, _) in self._nodes.items() if plants.get(name) is not old]:
            await self._server.delete_nodes([self._server.get_node(self._id(name))], recursive=True)
            del self._nodes[name], self._shown[name]
        if is_due := time.monotonic() - self._checked_at > _CHECK_EVERY:
            self._checked_at = time.monotonic()
        for name, plant in plants.items():
            if name not in self._nodes:
                self._nodes[name] = plant, await self._add(plant)
            result, shown = self._newest(name), self._shown.get(name)
            is_new = shown is None or shown[0] is not result
            if not is_new and not is_due:
                continue
            is_live = result is not None and self._is_live(name)
            if is_new or (shown and shown[1] != is_live):
                self._shown[name] = result, is_live
                await self._show(name, result, is_live)

    def _id(self, path: str) -> ua.NodeId:
        return ua.NodeId(ua.String(path), ua.Int16(self._index))

    async def _add(self, plant: Plant) -> dict[str, ua.VariantType]:
        """Make a plant's nodes, and return the type of each by its path within the plant."""

        def named(*path: str) -> tuple[ua.NodeId, ua.QualifiedName]:
            names = (plant.name, *path)
            return self._id("/".join(names)), ua.QualifiedName(names[-1], self._index)

        root = await self._server.nodes.objects.add_folder(*named())
        kinds = {"status": _STRING, "faults": _COUNT}
        for name, kind in kinds.items():
            await root.add_variable(*named(name), ua.get_default_value(kind), kind)
        values = {variable.name: variable.unit for variable in plant.variables}
        values |= {kpi.name: kpi.unit for kpi in plant.kpis}
        tags = dict.fromkeys(sensor.tag for sensor in plant.sensors)
        for group, units in (("values", values), ("sigmas", values), ("states", tags)):
            folder, kind = (
                await root.add_folder(*named(group)),
                _STRING if units is tags else _DOUBLE,
            )
            for name, unit in units.items():
                kinds[f"{group}/{name}"] = kind
                node = await folder.add_variable(
                    *named(group, name), ua.get_default_value(kind), kind
                )
                if unit:
                    label = ua.EUInformation(UnitId=-1, DisplayName=ua.LocalizedText(unit))
                    own_id = self._id(f"{plant.name}/units/{group}/{name}")
                    await node.add_property(own_id, ua.QualifiedName("EngineeringUnits"), label)
        return kinds

    async def _show(self, plant: str, result: Result | None, is_live: bool) -> None:
        now = ua.DateTime.now(UTC)
        scan = ua.DateTime.fromisoformat(result.time) if result else now
        contents = dict(_contents(result)) if result else {}
        for path, kind in self._nodes[plant][1].items():
            if (value := contents.get(path)) is None:
                code = _CODES.BadNoData if result else _CODES.BadWaitingForInitialData
            elif not is_live:
                code = _CODES.UncertainNoCommunicationLastUsableValue
            elif kind == _DOUBLE and result and result.status == "warming_up":
                code = _CODES.UncertainInitialValue
            else:
                code = _CODES.Good
            variant = ua.Variant() if value is None else ua.Variant(value, kind)
            data = ua.DataValue(variant, ua.StatusCode(ua.UInt32(code)), scan, now)
            await self._server.write_attribute_value(self._id(f"{plant}/{path}"), data)


def _contents(result: Result) -> Iterator[tuple[str, object]]:
    yield from (("status", result.status), ("faults", len(result.faults)))
    for name, estimate in (result.variables | result.kpis).items():
        yield from ((f"values/{name}", estimate.value), (f"sigmas/{name}", estimate.sigma))
    yield from ((f"states/{tag}", sensor.state) for tag, sensor in result.sensors.items())


class _Gate(UserManager):
    """Lets in a client whose certificate we trust, and who knows the password if there is one."""

    def __init__(self, settings: OpcUaServerSettings) -> None:
        self._settings, self._pki = settings, Pki(settings)

    def get_user(
        self,
        iserver: Any,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        settings = self._settings
        try:
            if settings.security_mode != "None":
                self._pki.check(certificate or b"")
        except Untrusted as error:
            log.warning("An OPC UA client was refused: its certificate %s.", error)
            return None
        if settings.password is not None:
            expected = settings.password.get_secret_value().encode()
            matches = hmac.compare_digest((password or "").encode(), expected)
            if not matches or username != settings.username:
                log.warning("An OPC UA client was refused: its user or password is wrong.")
                return None
        return User(role=UserRole.User)
