import shutil
import ssl
import subprocess
import sys

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from nur_async.services import (
    MqttConfig,
    MqttPublisher,
)
from nur_async.services.gateway import tls
from tests.support.broker import (
    broker,
    mosquitto,
    needs_mosquitto,
    payloads,
    subscribed,
)
from tests.support.clock import until
from tests.support.gateway import read

pytestmark = pytest.mark.real_time


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "trusted"), [("127.0.0.1", True), ("127.0.0.1", False), ("other.example", True)]
)
async def test_tls_verifies_the_issuer_and_the_name(tmp_path, caplog, name, trusted):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca_file := str(tmp_path / "ca.pem"))
    authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(
        pem := str(tmp_path / "broker.pem")
    )
    async with broker("amqtt", pem) as port:
        config = MqttConfig(
            f"mqtts://127.0.0.1:{port}", ca_file=ca_file if trusted else None, flush_timeout=0.1
        )
        async with MqttPublisher(config) as publisher:
            publisher.publish(read(1))
            await until(lambda: publisher.published or "CERTIFICATE_VERIFY_FAILED" in caplog.text)
    assert publisher.published == (trusted and name == "127.0.0.1")


@pytest.fixture
def pki(tmp_path):
    """Make ca.pem, broker.pem and client.pem, and the client's key with the password "sesame"."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    server, client = authority.issue_cert("127.0.0.1"), authority.issue_cert("gateway.example")
    server.private_key_and_cert_chain_pem.write_to_path(tmp_path / "broker.pem")
    client.cert_chain_pems[0].write_to_path(tmp_path / "client.pem")
    (tmp_path / "client.key").write_bytes(
        serialization.load_pem_private_key(client.private_key_pem.bytes(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"sesame"),
        )
    )
    names = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
    return {key: str(tmp_path / name) for key, name in names.items()}


def tls_settings(folder):
    return f"cafile {folder}/ca.pem\ncertfile {folder}/broker.pem\nkeyfile {folder}/broker.pem\n"


@needs_mosquitto
@pytest.mark.parametrize("scheme", ["mqtts", "ws", "wss"])
@pytest.mark.slow
async def test_each_transport_delivers_in_order(tmp_path, pki, monkeypatch, scheme):
    monkeypatch.setenv("NUR_TLS_KEY_PASSWORD", "sesame")
    settings, files = {
        "mqtts": (tls_settings(tmp_path) + "require_certificate true", pki),
        "ws": ("protocol websockets", {}),
        "wss": (tls_settings(tmp_path) + "protocol websockets", {"ca_file": pki["ca_file"]}),
    }[scheme]
    async with mosquitto(tmp_path, settings) as (plain, port), subscribed(plain) as got:
        async with MqttPublisher(MqttConfig(f"{scheme}://127.0.0.1:{port}", **files)) as publisher:
            for number in range(250):
                publisher.publish(read(number))
        assert publisher.published == 250
        await until(lambda: len(payloads(got, "/reads")) == 250)
    assert [int(message["epc"], 16) for message in payloads(got, "/reads")] == list(range(250))


@needs_mosquitto
@pytest.mark.parametrize(
    ("scheme", "given", "hinted"),
    [("mqtts", ["ca_file"], True), ("mqtts", [], False), ("mqtt", [], False)],
)
@pytest.mark.slow
async def test_a_broker_that_hangs_up_may_want_a_client_certificate(
    tmp_path, pki, scheme, given, hinted
):
    settings = f"{tls_settings(tmp_path)}require_certificate true"
    async with mosquitto(tmp_path, settings) as (_, port):
        files = {key: pki[key] for key in given}
        async with MqttPublisher(MqttConfig(f"{scheme}://127.0.0.1:{port}", **files)) as publisher:
            await until(lambda: publisher.error)
    assert ("may want a client certificate" in publisher.error) == hinted, publisher.error


@pytest.mark.parametrize("password", ["", "wrong"])
def test_an_encrypted_key_names_the_variable_instead_of_prompting(pki, monkeypatch, password):
    monkeypatch.setenv("NUR_TLS_KEY_PASSWORD", password)
    with pytest.raises(ValueError, match="key_file is encrypted; set NUR_TLS_KEY_PASSWORD"):
        MqttPublisher(MqttConfig("mqtts://127.0.0.1", **pki))


def test_a_key_without_its_certificate_is_refused(pki):
    with pytest.raises(ValueError, match="key_file needs cert_file"):
        MqttConfig("mqtts://127.0.0.1", key_file=pki["key_file"])


@needs_mosquitto
@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
@pytest.mark.parametrize("remedy", [None, "option", "extension"])
@pytest.mark.slow
async def test_a_ca_that_new_pythons_refuse_is_explained(tmp_path, monkeypatch, caplog, remedy):
    usual = ssl.create_default_context

    def as_in_python_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    if sys.version_info < (3, 13):
        monkeypatch.setattr(tls.ssl, "create_default_context", as_in_python_3_13)
    # As mosquitto's manual has it: a bare CA, and a request that it signs with no extensions.
    new_key = "openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for_ca = for_broker = ""
    if remedy == "extension":
        (tmp_path / "broker.ext").write_text(
            "subjectAltName=DNS:localhost\nauthorityKeyIdentifier=keyid\n"
        )
        for_ca, for_broker = "-addext keyUsage=critical,keyCertSign,cRLSign", "-extfile broker.ext"
    for command in (
        f"{new_key} -x509 -extensions v3_ca -subj /CN=ca -keyout ca.key -out ca.pem {for_ca}",
        f"{new_key} -subj /CN=localhost -keyout broker.key -out broker.csr",
        "openssl x509 -req -in broker.csr -CA ca.pem -CAkey ca.key -CAcreateserial "
        f"-out broker.crt {for_broker}",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    parts = ((tmp_path / name).read_text() for name in ("broker.key", "broker.crt"))
    (tmp_path / "broker.pem").write_text("".join(parts))
    async with mosquitto(tmp_path, tls_settings(tmp_path)) as (_, port):
        config = MqttConfig(
            f"mqtts://localhost:{port}",
            flush_timeout=0,
            ca_file=str(tmp_path / "ca.pem"),
            strict_certificates=remedy != "option",
        )
        async with MqttPublisher(config) as publisher:
            publisher.publish(read(1))
            await until(lambda: publisher.published or publisher.error)
    assert publisher.published == bool(remedy)
    assert ("-addext keyUsage=critical,keyCertSign,cRLSign" in caplog.text) == (not remedy)
