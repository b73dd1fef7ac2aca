"""Where the instances of a user's study come from: ranges, a function or a history."""
