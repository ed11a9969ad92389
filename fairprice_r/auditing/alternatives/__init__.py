"""The search for a price that is less discriminatory and about as accurate.

1. `changes` lists what can be done to a feature, and `candidate` writes it as a spec.
2. `trials` fits each candidate: on folds of the training rows, and on all of them.
3. `comparison` sets prices against the baseline's, in accuracy and in one of the `measures`.
4. `search` chooses what to try, and a winner, on the training rows alone.
5. `outcome` holds the held-out figures and the verdicts, and `page` writes them up.
"""
