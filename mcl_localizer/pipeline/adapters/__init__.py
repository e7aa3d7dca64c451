"""Private: converts each sensor's messages to observations. A module is imported when it is first needed."""
