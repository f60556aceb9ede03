"""hf:// names, against a server on this machine that plays the Hub and its faults."""
