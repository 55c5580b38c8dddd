"""Tables larger than memory. `building.py` lists the steps; each is a set of tasks that may be repeated."""
