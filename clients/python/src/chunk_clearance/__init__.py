"""Says which user the current request is for. A submodule for each driver passes that on to the database."""

from .identity import Id, Identity, Token, acting_as, current_identity, stream, with_token

__all__ = ["Id", "Identity", "Token", "acting_as", "current_identity", "stream", "with_token"]
