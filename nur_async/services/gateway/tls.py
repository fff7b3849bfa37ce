"""TLS for destinations, and its errors in words that say what to do."""

import os
import socket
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
_PLAIN_WORDS: dict[type[OSError], str] = {
    ConnectionRefusedError: "connection refused; is it running, and is the port right?",
    ConnectionResetError: "the other side closed the connection",
    BrokenPipeError: "the other side closed the connection",
    TimeoutError: "no answer in time; is the address right, and does a firewall let it through?",
}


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
    """Return a connection error in plain words, with the remedy where one is known."""
    if isinstance(error, ssl.SSLError):
        return _describe_tls_error(error)
    if isinstance(error, socket.gaierror):
        return "the host name could not be looked up; check its spelling, and the DNS"
    if isinstance(error, OSError):
        for kind, words in _PLAIN_WORDS.items():
            if isinstance(error, kind):
                return words
        if error.errno:
            return os.strerror(error.errno).lower()
        if type(error) is OSError:  # asyncio joins the errors of a host's addresses into one
            return "none of the host's addresses could be reached"
    return str(error) or type(error).__name__


def _describe_tls_error(error: ssl.SSLError) -> str:
    """End with OpenSSL's name for the error, which is what one searches for."""
    reason = getattr(error, "reason", None)
    if isinstance(error, ssl.SSLCertVerificationError):
        text = f"its certificate is not trusted: {error.verify_message} ({reason})"
        return f"{text}. {_STRICT_REMEDY}" if error.verify_code in _STRICT_CODES else text
    if reason == "WRONG_VERSION_NUMBER":
        return f"it does not speak TLS on this port ({reason})"
    return f"the TLS connection failed ({reason or type(error).__name__})"
