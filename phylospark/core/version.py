"""The release number, apart so that any layer and the build can read it."""

VERSION = "0.1.0"
