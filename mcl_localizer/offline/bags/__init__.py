"""Private: bags of every format, whole or cut off, as one stream of messages."""
