"""Signatures, validation, the result, its warnings, and old pickles."""
