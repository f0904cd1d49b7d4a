"""Distributed matrix algebra. `interface.py` says what an engine offers; `table.py` starts one."""
