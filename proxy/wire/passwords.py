"""The RSA form in which caching_sha2_password sends a password over a connection that is not secure."""

from __future__ import annotations

from functools import cache
from itertools import cycle

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from blockaid.proxy.wire.packets import ProtocolError

_PADDING = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)  # fixed by the protocol


@cache
def own_key() -> rsa.RSAPrivateKey:
    """Made on first use, which takes long enough to belong in a thread."""
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


def public_pem(key: rsa.RSAPrivateKey) -> bytes:
    return key.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)


def encrypt(password: bytes, nonce: bytes, pem: bytes) -> bytes:
    try:
        key = serialization.load_pem_public_key(pem)
        if isinstance(key, rsa.RSAPublicKey):
            return key.encrypt(_mix(password, nonce), _PADDING)
    except ValueError:
        pass
    raise ProtocolError("the password cannot be encrypted with the server's public key")


def decrypt(ciphertext: bytes, nonce: bytes, key: rsa.RSAPrivateKey) -> bytes:
    try:
        return _mix(key.decrypt(ciphertext, _PADDING), nonce)
    except ValueError:
        raise ProtocolError("the password was not encrypted with the proxy's public key") from None


def _mix(password: bytes, nonce: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(password, cycle(nonce)))
