"""A scan that is larger than memory, from its file to a result: its survey, workspace and tasks."""
