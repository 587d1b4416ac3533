"""X as it is read: in blocks, shifted and scaled, wherever it is stored."""
