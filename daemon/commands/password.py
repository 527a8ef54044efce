"""`iesd password`: prints the hash of a password, for an operator's table in the site file."""

import sys
from argparse import Namespace
from getpass import getpass

from daemon.service.accounts import check_hashing_is_installed, hash_of
from ies_model.errors import InputError

SHORTEST = 10


def main(_: Namespace) -> int:
    check_hashing_is_installed()
    if sys.stdin.isatty():
        password = getpass("Password: ")
        if getpass("Again: ") != password:
            raise InputError("the two passwords differ")
    else:
        password = sys.stdin.readline().rstrip("\r\n")
    if len(password) < SHORTEST:
        raise InputError(f"give a password of at least {SHORTEST} characters")
    print(hash_of(password))
    return 0
