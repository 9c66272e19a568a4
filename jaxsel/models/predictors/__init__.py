"""What each model predicts. These functions take encodings and plain values, never a model."""
