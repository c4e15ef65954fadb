"""From a file to its stored views and to what it says of them. Nothing is calibrated here."""
