"""Files in and out. Nothing is imported here, so that the light modules load without torch."""
