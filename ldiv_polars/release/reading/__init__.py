"""A published table read back as what it says of each column, whatever its form."""
