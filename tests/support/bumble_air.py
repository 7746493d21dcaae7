"""Real ATT between a simulated node and bleak: a bumble stack at each end, all on the node's virtual time."""

import asyncio
import random
import selectors

import bleak
from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.client import BaseBleakClient
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner
from bleak.backends.service import BleakGATTService, BleakGATTServiceCollection
from bumble import core, gatt, hci
from bumble.controller import Controller
from bumble.device import Device, Peer
from bumble.host import Host
from bumble.link import LocalLink
from bumble.transport.common import AsyncPipeSink

from host_tools.simulator.stubs import bluetooth
from host_tools.transports import ble

CONNECTION_INTERVAL_S = 0.015
PACKETS_PER_INTERVAL = 6
CONNECTION_FAILED_TO_BE_ESTABLISHED = 0x3E


class NodeTimeLoop(asyncio.SelectorEventLoop):
    """Where another loop would sleep, this one runs the node."""

    def __init__(self, node):
        class Selector(selectors.DefaultSelector):
            def select(self, timeout=None):
                if timeout != 0:
                    node.step()
                return []

        self._node_clock = node.hardware.clock
        super().__init__(Selector())

    def time(self):
        return self._node_clock.true_s


class FairLink(LocalLink):
    """Of two centrals that wait for one advertisement, chance picks the winner, and not their ids."""

    def __init__(self):
        super().__init__()
        self._random = random.Random(0)

    def send_advertising_pdu(self, sender_controller, packet):
        listeners = sorted(self.controllers - {sender_controller}, key=lambda each: each.name)
        self._random.shuffle(listeners)
        for listener in listeners:
            asyncio.get_running_loop().call_soon(listener.on_ll_advertising_pdu, packet)


class BumbleAir:
    """`mtu` is what the host asks for when it connects; 23 asks for nothing."""

    def __init__(self, node, monkeypatch, mtu=247):
        self.node, self.mtu = node, mtu
        self.notifications_per_interval = PACKETS_PER_INTERVAL
        self.longest_notification = 0
        self.peer = None
        self._loop = NodeTimeLoop(node)
        self._link = FairLink()
        self._connection = None
        self.run(self._power_on())
        monkeypatch.setattr(ble, "run", lambda coroutine: self.run(ble.with_os_errors(coroutine)))
        for role, backend in ("scanner", Scanner), ("client", Client):
            bound = type(backend.__name__, (backend,), {"air": self})
            monkeypatch.setattr(
                bleak, f"get_platform_{role}_backend_type", lambda bound=bound: (bound, "bumble")
            )

    @property
    def radio(self):
        return self.node.hardware.devices["ble"]

    def run(self, coroutine):
        result = self._loop.run_until_complete(coroutine)
        if self._carrying.done():
            self._carrying.result()
        return result

    def start(self, coroutine):
        self._background = self._loop.create_task(coroutine)

    def transport(self, name):
        transport = ble.BleTransport(name)
        transport.now_s = self._loop.time
        transport.wait = self.wait
        return transport

    def wait(self, duration_s):
        self.run(asyncio.sleep(duration_s))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.wait(2 * CONNECTION_INTERVAL_S)
        tasks = asyncio.all_tasks(self._loop)
        for task in tasks:
            task.cancel()
        self._loop.run_until_complete(asyncio.wait(tasks))
        self._loop.close()

    async def new_device(self, address):
        controller = Controller(address, link=self._link)
        controller.le_acl_data_packet_length = 251
        controller.le_features &= ~hci.LeFeatureMask.LE_EXTENDED_ADVERTISING
        device = Device(address=hci.Address(address), host=Host(controller, AsyncPipeSink(controller)))
        await device.power_on()
        return device

    async def _power_on(self):
        self.central = await self.new_device("F0:00:00:00:00:01")
        self.peripheral = await self.new_device("F0:00:00:00:00:02")
        self.peripheral.gatt_server.max_mtu = self.radio.preferred_mtu
        self._characteristics = {
            handle: gatt.Characteristic(
                attribute.uuid,
                gatt.Characteristic.Properties(attribute.flags),
                gatt.Characteristic.WRITEABLE,
                gatt.CharacteristicValue(write=lambda _, value, at=handle: self.radio.written(at, value)),
            )
            for handle, attribute in self.radio.attributes.items()
        }
        self.peripheral.add_service(gatt.Service(self.radio.service, list(self._characteristics.values())))
        self.peripheral.on("connection", self._on_connection)
        self._carrying = asyncio.create_task(self._carry())

    def _on_connection(self, connection):
        radio, handle, address = self.radio, connection.handle, bytes(connection.peer_address)

        def on_disconnection(_reason):
            self._connection = None
            radio.event(bluetooth.CENTRAL_DISCONNECT, handle, 1, address)

        self._connection = connection
        connection.on("disconnection", on_disconnection)
        connection.on(
            "connection_att_mtu_update",
            lambda: radio.event(bluetooth.MTU_EXCHANGED, handle, connection.att_mtu),
        )
        radio.event(bluetooth.CENTRAL_CONNECT, handle, 1, memoryview(address))

    def _fail_unanswered_connections(self):
        """Of two centrals that answer one advertisement, bumble leaves the loser thinking it is connected."""
        peripheral = self._link.find_le_controller(self.peripheral.random_address)
        for controller in self._link.controllers - {peripheral}:
            for connection in list(controller.le_connections.values()):
                if connection.self_address not in peripheral.le_connections:
                    controller.on_le_disconnected(connection, CONNECTION_FAILED_TO_BE_ESTABLISHED)

    async def _carry(self):
        while True:
            await asyncio.sleep(CONNECTION_INTERVAL_S)
            self._fail_unanswered_connections()
            radio, connection = self.radio, self._connection
            if connection is None:
                if radio.advertisement and not self.peripheral.is_advertising:
                    await self.peripheral.start_advertising(
                        advertising_data=radio.advertisement[0], advertising_interval_min=100
                    )
            elif radio.wants_to_disconnect or radio.connection is None:
                await connection.disconnect()
            else:
                for _ in range(min(len(radio.notifications), self.notifications_per_interval)):
                    handle, value = radio.notifications.popleft()
                    self.longest_notification = max(self.longest_notification, len(value))
                    await self.peripheral.notify_subscriber(connection, self._characteristics[handle], value)


class Scanner(BaseBleakScanner):
    def __init__(self, detection_callback, service_uuids, scanning_mode, **_):
        super().__init__(detection_callback, service_uuids)

    async def start(self):
        self.air.central.on("advertisement", self._on_advertisement)
        await self.air.central.start_scanning(active=False)

    async def stop(self):
        self.air.central.remove_listener("advertisement", self._on_advertisement)
        await self.air.central.stop_scanning()

    def _on_advertisement(self, heard):
        # bumble's virtual controllers exchange no scan responses, so that is taken from the stub.
        response = core.AdvertisingData.from_bytes((self.air.radio.advertisement or (b"", b""))[1])
        name = response.get(core.AdvertisingData.COMPLETE_LOCAL_NAME)
        listed = heard.data.get(core.AdvertisingData.COMPLETE_LIST_OF_128_BIT_SERVICE_CLASS_UUIDS) or []
        services = [each.to_hex_str("-").lower() for each in listed]
        if self.is_allowed_uuid(services):
            data = AdvertisementData(name, {}, {}, services, None, heard.rssi, ())
            address = str(heard.address)
            self.call_detection_callbacks(
                self.create_or_update_device(address, address, name, None, data), data
            )


class Client(BaseBleakClient):
    _peer = None
    _writes = 0

    @property
    def is_connected(self):
        return self._peer is not None

    @property
    def mtu_size(self):
        return self._peer.connection.att_mtu

    async def connect(self, pair, **_):
        connection = await self.air.central.connect(hci.Address(self.address))
        peer = self._peer = self.air.peer = Peer(connection)
        connection.on("disconnection", self._on_disconnection)
        await self._ask(self._discover(peer))

    async def _discover(self, peer):
        if self.air.mtu > 23:
            await peer.request_mtu(self.air.mtu)
        self.services = BleakGATTServiceCollection()
        for found in await peer.discover_services():
            service = BleakGATTService(found, found.handle, found.uuid.to_hex_str("-").lower())
            self.services.add_service(service)
            for each in await found.discover_characteristics():
                name = each.uuid.to_hex_str("-").lower()
                self.services.add_characteristic(
                    BleakGATTCharacteristic(each, each.handle, name, [], lambda: self.mtu_size - 3, service)
                )

    def _on_disconnection(self, _reason):
        self._peer = None
        self._disconnected_callback()

    async def _ask(self, coroutine):
        """bumble cancels a request when its connection ends, where bleak raises an error."""
        try:
            await coroutine
        except asyncio.CancelledError:
            if self._peer is not None:
                raise
            raise bleak.BleakError("disconnected") from None

    async def disconnect(self):
        if self._peer is not None:
            await self._peer.connection.disconnect()

    async def start_notify(self, characteristic, callback, **_):
        await self._ask(characteristic.obj.subscribe(lambda value: callback(bytearray(value))))

    async def write_gatt_char(self, characteristic, data, response):
        self._writes += 1
        if response or self._writes % PACKETS_PER_INTERVAL == 0:
            await asyncio.sleep(CONNECTION_INTERVAL_S)
        if self._peer is None:
            raise bleak.BleakError("not connected")
        assert len(data) <= self.mtu_size - 3
        await self._ask(characteristic.obj.write_value(bytes(data), response))

    pair = unpair = stop_notify = read_gatt_char = read_gatt_descriptor = write_gatt_descriptor = None
