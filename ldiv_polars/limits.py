"""The largest inputs that are taken."""

MOST_ROWS = 500_000_000
"""Rows clustered at once. Row numbers are 32-bit in the engine."""

MOST_QUASI_IDENTIFIERS = 2_000
MOST_MATRIX_ROWS = 20_000
MOST_LEVELS = 64

MOST_UNPACKED_BYTES = 4_000_000_000
"""What one compressed file, archive or workbook may unpack to."""
