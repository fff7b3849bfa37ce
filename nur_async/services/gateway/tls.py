"""TLS for destinations, and its errors in words that say what to do."""

import os
import ssl

from nur_async.services.gateway.config import KEY_PASSWORD_VARIABLE, MqttConfig, WebhookConfig

# OpenSSL's X509_V_ERR_ codes from SIGNATURE_ALGORITHM_INCONSISTENCY to EC_KEY_EXPLICIT_PARAMS.
# They come with VERIFY_X509_STRICT, which Python sets from 3.13 on.
_STRICT_CODES = range(78, 95)
_STRICT_REMEDY = (
    "Python 3.13 and later want extensions that older recipes leave out. Make the CA again with "
    "`-addext keyUsage=critical,keyCertSign,cRLSign`, and the server's certificate with a "
    "subjectAltName and an authorityKeyIdentifier; or set strict_certificates = false"
)


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()  # paho would leave it to the garbage collector, once for each retry
            raise


def tls_context(config: MqttConfig | WebhookConfig) -> ssl.SSLContext:
    """Make the context, never prompting for a password. Raise `ValueError` for a bad file."""
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
    except OSError as error:
        raise ValueError(f"ca_file must be a PEM file of certificates: {error}") from None
    if config.cert_file:
        _load_identity(context, config.cert_file, config.key_file)
    if not config.strict_certificates:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.sslsocket_class = _TlsSocket
    return context


def _load_identity(context: ssl.SSLContext, cert_file: str, key_file: str | None) -> None:
    encrypted = False

    def password() -> str:
        nonlocal encrypted
        encrypted = True
        return os.environ.get(KEY_PASSWORD_VARIABLE, "")

    try:
        context.load_cert_chain(cert_file, key_file, password)
    except OSError as error:
        if encrypted and getattr(error, "reason", None) != "KEY_VALUES_MISMATCH":
            name = "key_file" if key_file else "the key in cert_file"
            problem = f"{name} is encrypted; set {KEY_PASSWORD_VARIABLE} to its password"
        else:
            problem = f"cert_file and key_file must be a certificate and its key, as PEM: {error}"
        raise ValueError(problem) from None


def describe_error(error: BaseException) -> str:
    """Return a connection error's text, with the remedy if Python's strictness is the cause."""
    text = str(error) or type(error).__name__
    if getattr(error, "verify_code", None) in _STRICT_CODES:
        return f"{text}. {_STRICT_REMEDY}"
    return text
