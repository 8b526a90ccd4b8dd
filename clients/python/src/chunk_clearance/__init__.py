"""Says which user the current request is for. A submodule for each driver passes that on to the database."""

from .identity import Id, Identity, acting_as, current_identity, stream

__all__ = ["Id", "Identity", "acting_as", "current_identity", "stream"]
