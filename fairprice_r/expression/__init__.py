"""R's language as a tree, for formulas, filters and column preparation.

`syntax` turns text into the tree and back, and `matching` pairs a call's arguments with parameters.
`functions` lists what a tree may call; `arithmetic`, `operations`, `categories` and `vectors`
compute those calls on `arguments`. `variables` checks a tree against that list, and `evaluation`
gives its value on some rows. `dependence` tells whether that value depends on the other rows, and
`freezing` rewrites the tree so that it does not. `doubts` refuses what R might read otherwise.
"""
