"""Pictures of reconstructions: figures, animations and the HTML page."""
