"""Private: the result of `replay` or `check`, from which the text, the page and the JSON file derive."""
