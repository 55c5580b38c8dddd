"""The paper on networkx, step for step: the readable specification. It starts at `solve.solve`.

"The paper" is Li, Yi and Zhang, "Clustering with Diversity". Its nodes are rows, and its colours are
sensitive values. This file imports neither networkx nor Numba.
"""

ROW_LIMIT = 400
"""The most rows that this engine takes. Its graphs hold up to rows² edges as Python objects."""
