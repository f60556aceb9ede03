"""Live comparisons of spantrain with transformers and PyTorch."""
