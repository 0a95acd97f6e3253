"""What is kept on disk: atomic writes, the archive format and the model file."""
