"""A call of R, pasted from a script, as the settings of an ordinary spec.

The call is parsed and checked, and never evaluated. Each argument is honoured, is known to move no
price, or is refused by name.

- script.py finds the call in the pasted text.
- arguments.py reads a call's arguments, and refuses those that nothing has read.
- tables.py says what `data =` makes of the user's table: which rows, and which columns.
- families.py, additive.py and trees.py turn each function's own arguments into a learner's.
- translation.py joins these.
"""
