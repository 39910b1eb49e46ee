"""One reader a format. Each raises ValueError with the cause; `sparseopt.io` adds the file name."""
