"""Reports: what a result or a command has found, laid out as one page."""
