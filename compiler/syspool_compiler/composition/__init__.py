"""A `Composition`: formulas of tasks, compiled to one module and the plan that orders them.

read_*      the YAML to a checked `model`; `ancestry` finds cycles, and what is upstream of what
lower       each task and gate to a function, of which an execution runs one; see `names`
upstream    which results each function reads
sharing     functions that differ only in their constants to one
plan        the graph to the nodes that `system/orchestrate` works on
"""
