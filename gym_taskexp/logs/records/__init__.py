"""The records that pass between the reader's stages."""
