"""Tables larger than memory. `run.py` lists the steps; each is a set of tasks that may be repeated."""
