"""The `[operators.<name>]` tables, which say who may act from the site's page."""

import re

from pydantic import SecretStr, field_validator

from ies_model.core.base import Strict

ARGON2_HASH = re.compile(r"\$argon2id\$v=19\$m=\d+,t=\d+,p=\d+\$[\w+/]+\$[\w+/]+")


class OperatorSettings(Strict):
    """A person who may sign in to this site's page, and act from it."""

    password_hash: SecretStr
    """What `iesd password` prints: an Argon2id hash. Operators need the `operators` extra."""

    @field_validator("password_hash")
    @classmethod
    def _is_a_hash(cls, value: SecretStr) -> SecretStr:
        if not ARGON2_HASH.fullmatch(value.get_secret_value()):
            raise ValueError("this is no Argon2id hash; make one with `iesd password`")
        return value
