//! What the server can tell of a restore, or of a subscription's first copy.
