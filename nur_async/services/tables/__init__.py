"""Tables as people save them: the one reader behind lists of tags and read logs."""
