"""Array libraries, devices, threads and executors; and the messages and warnings of all layers."""
