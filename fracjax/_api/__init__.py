"""The public functions. Each checks its arguments, converts them and calls the layers below."""
