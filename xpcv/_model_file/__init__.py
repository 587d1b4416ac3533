"""The model file: a zip of JSON and .npy files, which docs/model-file.md describes."""
