"""The certificate by which the processes of one run know each other."""

import datetime

from distributed import Security

from covflow.cluster import workers

# Dask's own is valid from this second, which a node whose clock is behind has not yet reached.
_CLOCK_ERROR, _LIFE = datetime.timedelta(days=1), datetime.timedelta(days=365)


def new_keys(extra: str) -> tuple[Security, dict[str, str]]:
    """A self-signed certificate, and the files that the run's other processes need."""
    try:
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import ec
    except ImportError as error:
        raise workers.missing_extra(extra) from error

    private, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, pem = x509.Name.from_rfc4514_string("CN=covflow"), serialization.Encoding.PEM
    builder = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=private.public_key(),
        serial_number=x509.random_serial_number(),
    )
    builder = builder.not_valid_before(now - _CLOCK_ERROR).not_valid_after(now + _LIFE)
    certificate = builder.sign(private, hashes.SHA256()).public_bytes(pem).decode()
    form = serialization.PrivateFormat.PKCS8
    key = private.private_bytes(pem, form, serialization.NoEncryption()).decode()

    texts = {"tls_ca_file": certificate}
    for role in ("client", "scheduler", "worker"):
        texts |= {f"tls_{role}_cert": certificate, f"tls_{role}_key": key}
    files = {workers.CERTIFICATE: certificate, workers.KEY: key}
    return Security(require_encryption=True, **texts), files
