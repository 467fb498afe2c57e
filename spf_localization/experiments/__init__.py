"""The paper's experiments. Each has a `run` that returns its tables and figures."""
