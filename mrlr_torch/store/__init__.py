"""The store, in which a run keeps what it has finished, and files that appear whole or not at all."""
