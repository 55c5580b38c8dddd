"""CSV and TSV files as people save them, and as releases are written."""
