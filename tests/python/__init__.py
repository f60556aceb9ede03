"""The package that pip installs, and the exported modelling files that use it. .ci/check-python runs these."""
