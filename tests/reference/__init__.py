"""Compares the extension with a naive model of its rules. docs/evidence.md says what and how."""
