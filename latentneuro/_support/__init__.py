"""What every layer leans on: files, settings, progress, compiling and the machine."""
