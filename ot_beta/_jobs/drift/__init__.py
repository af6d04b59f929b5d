"""The drift test: its call and result, its test of each column, and its reading of tables."""
