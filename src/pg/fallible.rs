//! Whether an expression can fail on some rows and not on others.
