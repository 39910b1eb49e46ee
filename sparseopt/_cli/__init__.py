"""The `sparseopt` command. It only translates."""
