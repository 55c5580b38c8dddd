"""Sources and targets: listing, a reader for each format, and writes that are whole or not at all."""
