"""Tables of numbers as people and programs save them. A doubtful file is refused, not guessed."""
