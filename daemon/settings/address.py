"""The check of an address in a site file."""

from urllib.parse import urlsplit


def checked_address(url: str, schemes: tuple[str, ...], example: str) -> str:
    """Return the URL, or raise if it has another scheme, no host or credentials in it."""
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in schemes and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError(f'write it like "{example}"')
    if "@" in parts.netloc:
        raise ValueError("keep credentials out of the address; they have keys of their own")
    return url
