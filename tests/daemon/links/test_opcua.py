"""What is particular to OPC UA: nodes without a value, and security."""

import ssl
from contextlib import closing

import pytest
from asyncua import ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from cryptography.x509.oid import ExtendedKeyUsageOID
from structlog.testing import capture_logs

from daemon.links.bus import open_bus
from tests.daemon.links.plants import OpcUaPlant
from tests.daemon.links.test_buses import setpoints

pytestmark = pytest.mark.slow
Policy = ua.SecurityPolicyType


@pytest.mark.parametrize("on_change", ["false", "true"])
def test_a_node_without_a_value_is_written_by_its_data_type(opcua, linked, cli, on_change):
    waiting = ua.DataValue(ua.Variant(), ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData))
    opcua.server.write_attribute_value(opcua.nodes["charge"].nodeid, waiting)
    rig = linked(opcua.link(), f"links.plc.write.battery.charge_kw.on_change={on_change}")
    assert "BadWaiting" not in cli("check", rig.site, *rig.flags)[1]
    assert (rig.publish(setpoints(charge_kw=80)), opcua["charge"]) == ([], 80)


def test_a_password_that_travels_as_plain_text_is_logged(opcua, make_rig):
    link = make_rig(opcua.link(), "links.plc.username=iesd", "links.plc.password=secret").settings.links[
        "plc"
    ]
    with capture_logs() as lines, closing(open_bus(link)) as bus:
        bus.read(link.heartbeat)
    assert ["plain text" in line["event"] for line in lines] == [True]


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """A server with a certificate, and a folder with those of both sides, as DER and in OpenSSL's way."""
    folder = tmp_path_factory.mktemp("certificates")
    plant, uses = OpcUaPlant(), [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    for name, uri in (("client", "urn:iesd"), ("server", "urn:freeopcua:python:server")):
        key, certificate = folder / f"{name}.pem", folder / f"{name}.der"
        plant.loop.post(setup_self_signed_certificate(key, certificate, uri, "localhost", uses, {}))
        (folder / f"{name}.crt").write_text(ssl.DER_cert_to_PEM_cert(certificate.read_bytes()))
        (folder / f"{name}.key").write_bytes(key.read_bytes())
    plant.server.load_certificate(str(folder / "server.der"))
    plant.server.load_private_key(str(folder / "server.pem"))
    yield plant, folder
    plant.loop.stop()


def check(make_rig, cli, secure, *files):
    """What `iesd check` prints, given iesd's certificate, its key and the certificate that it trusts."""
    plant, folder = secure
    names = ("certificate_file", "key_file", "server_certificate_file")
    keys = {key: folder / file for key, file in zip(names, files, strict=False)}
    keys |= {"username": "iesd", "password": "a-password", "timeout_s": 1}
    rig = make_rig(plant.link(), *(f"links.plc.{key}={value}" for key, value in keys.items()))
    assert rig.settings.secrets == ["a-password"]
    return cli("check", rig.site, *rig.flags)[1]


def test_it_signs_in_encrypted_trusts_only_its_server_and_names_a_mismatch(make_rig, cli, secure):
    plant, _ = secure
    plant.server.set_security_policy([Policy.Basic256Sha256_SignAndEncrypt])
    plant.start()
    try:
        assert "plc: reachable" in check(make_rig, cli, secure, "client.der", "client.pem", "server.der")
        assert "plc: reachable" in check(make_rig, cli, secure, "client.crt", "client.key", "server.crt")
        output = check(make_rig, cli, secure, "client.der", "client.pem", "client.der")
        assert "plc: down" in output
        assert "certificate is not the one in server_certificate_file" in output
        assert "offers only Basic256Sha256 SignAndEncrypt" in check(make_rig, cli, secure)
    finally:
        plant.stop()


def test_a_server_with_another_policy_is_said_to_offer_that(make_rig, cli, secure):
    plant = OpcUaPlant()
    plant.server.load_certificate(str(secure[1] / "server.der"))
    plant.server.load_private_key(str(secure[1] / "server.pem"))
    plant.server.set_security_policy([Policy.Aes256Sha256RsaPss_SignAndEncrypt])
    plant.start()
    try:
        output = check(make_rig, cli, (plant, secure[1]), "client.der", "client.pem", "server.der")
        assert "offers only Aes256_Sha256_RsaPss SignAndEncrypt" in output
    finally:
        plant.stop()
        plant.loop.stop()
