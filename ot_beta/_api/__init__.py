"""Validate, reject, solve, diagnose and wrap. Every message is worded here."""
