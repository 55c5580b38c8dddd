"""What a release tells and what it costs: the figures for the owner, and the report."""
