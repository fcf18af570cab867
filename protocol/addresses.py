"""What an address names, and whether it may be used."""

import re
import socket
import stat
from ipaddress import ip_address
from pathlib import Path

from protocol.errors import SetupError, UnknownHost


def _check_port(address: str, end: str) -> None:
    """libzmq would cut a port to 16 bits, and drop whatever follows its digits."""
    _, colon, port = end.rpartition(":")
    if not (colon and re.fullmatch(r"\*|[0-9]{1,5}", port)) or int(port.strip("*") or 0) > 65535:
        raise SetupError(f"{address!r} needs a port from 1 to 65535: use tcp://HOST:PORT")


def check(address: str, has_key: bool) -> None:
    if not address.startswith(("tcp://", "ipc://")):
        raise SetupError(f"{address!r} is not an address: use tcp://HOST:PORT or ipc://PATH")
    if address.startswith("tcp://"):
        for end in address.removeprefix("tcp://").split(";"):
            _check_port(address, end)
    if address.startswith("tcp://") and not has_key:
        raise SetupError("TCP needs a key file: make them with `passigrid keys`, and pass --key")
    if address.startswith("ipc://") and not hasattr(socket, "AF_UNIX"):
        raise SetupError(f"this system has no Unix sockets: use tcp://HOST:PORT, not {address}")


def check_private(address: str) -> None:
    folder = Path(address.removeprefix("ipc://")).parent
    if "@" in address[:7] or not folder.is_dir() or stat.S_IMODE(folder.stat().st_mode) & 0o077:
        raise SetupError(f"without a key, {address} must lie in a folder with mode 700")


def check_vacant(address: str) -> None:
    """libzmq removes whatever lies at a path that it binds. Only a dead server's socket may go."""
    path = address.removeprefix("ipc://")
    try:
        if not stat.S_ISSOCK(Path(path).lstat().st_mode):
            raise SetupError(f"cannot listen on {address}: {path} exists, and is not a socket")
        with socket.socket(socket.AF_UNIX) as caller:
            caller.settimeout(1.0)
            caller.connect(path)
    except (FileNotFoundError, ConnectionRefusedError):
        return
    except OSError as error:
        raise SetupError(f"cannot listen on {address}: {error.strerror or error}") from None
    raise SetupError(f"cannot listen on {address}: another server is listening there")


def host_of(address: str) -> str:
    """Of tcp://HOST:PORT, where ZeroMQ lets a caller put "SOURCE;" before the host."""
    return address.removeprefix("tcp://").rpartition(";")[2].rpartition(":")[0].strip("[]")


def resolve(host: str) -> str:
    """The host's IP address: one of version 4 if it has any, since servers listen there first."""
    try:
        return str(ip_address(host))
    except ValueError:
        pass
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "it is malformed"
        raise UnknownHost(f"the host name {host!r} does not resolve: {cause}") from None
    return str(min(found, key=lambda each: each[0] != socket.AF_INET)[4][0])
